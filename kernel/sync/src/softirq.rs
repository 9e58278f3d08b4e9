//! Work that an interrupt handler defers until interrupts are on again.
//!
//! Each CPU has a queue of pending handlers. The platform runs up to [`BUDGET`] of them when an
//! interrupt returns or the last [`SoftirqGuard`] is dropped. A thread on each CPU runs the rest by
//! calling [`work`], as Linux's `ksoftirqd` does.

use core::marker::PhantomData;

use crate::platform::Local;
use crate::sys::atomic::AtomicU8;
use crate::sys::atomic::Ordering::AcqRel;
use crate::sys::{CPUS, Cell};
use crate::{CacheLine, Completion, IrqGuard, Level, NoPreemption, Platform, SoftirqGuard};

/// The most handlers that run before the interrupted thread goes on.
pub const BUDGET: usize = 16;

/// A handler that runs on each CPU that raises it, also on several at once. It must not sleep.
pub struct Softirq<P> {
    items: [CacheLine<Item>; CPUS],
    handler: fn(),
    platform: PhantomData<fn() -> P>,
}

impl<P: Platform> Softirq<P> {
    const_fn! {
        /// A softirq that is not raised.
        pub fn new(handler: fn()) -> Self {
            Self { items: array![CacheLine(Item::new()); CPUS], handler, platform: PhantomData }
        }
    }

    /// Makes the handler run on this CPU. Raising it again before it starts changes nothing.
    pub fn raise(&'static self) {
        let mut irq = IrqGuard::<P>::enter();
        self.items[irq.cpu().index()].0.request(self.handler, &mut irq);
    }
}

/// A softirq handler that never runs on two CPUs at once.
pub struct Tasklet<P> {
    item: Item,
    handler: fn(),
    platform: PhantomData<fn() -> P>,
}

impl<P: Platform> Tasklet<P> {
    const_fn! {
        /// A tasklet that is not scheduled.
        pub fn new(handler: fn()) -> Self {
            Self { item: Item::new(), handler, platform: PhantomData }
        }
    }

    /// Makes the handler start at least once after this call: on this CPU, unless it is queued or
    /// running on another.
    pub fn schedule(&'static self) {
        self.item.request(self.handler, &mut IrqGuard::<P>::enter());
    }
}

const REQUESTED: u8 = 1;
const RUNNING: u8 = 2;

struct Item {
    /// `REQUESTED` and `RUNNING`. Every change is `AcqRel` and pairs with the previous change, so a
    /// run of the handler sees the writes made before each request that it serves, and those of the
    /// previous run.
    state: AtomicU8,
    // These cells belong to the CPU that changed `state` from 0, until that CPU sets it to 0 again.
    handler: Cell<fn()>,
    next: Cell<Option<&'static Item>>,
}

// SAFETY: one CPU at a time owns the cells.
unsafe impl Sync for Item {}

impl Item {
    const_fn! {
        fn new() -> Self {
            Self { state: AtomicU8::new(0), handler: Cell::new(|| ()), next: Cell::new(None) }
        }
    }

    fn request<P: Platform>(&'static self, handler: fn(), irq: &mut IrqGuard<P>) {
        if self.state.fetch_or(REQUESTED, AcqRel) != 0 {
            return;
        }
        self.handler.set(handler);
        let queue = &Local::<P>::of(irq.cpu()).softirqs;
        queue.push(self);
        let context = P::context();
        // In an interrupt handler or with softirqs disabled, the queue will be run on the way out.
        // Anywhere else the thread has to run it.
        if !context.in_interrupt() && context.depth(Level::Softirqs) == 0 {
            queue.wake_thread();
        }
    }
}

/// One CPU's pending items. Only that CPU touches the cells, with interrupts off.
pub(crate) struct Queue<P: Platform> {
    first: Cell<Option<&'static Item>>,
    last: Cell<Option<&'static Item>>,
    pub running: Cell<bool>,
    thread_woken: Cell<bool>,
    thread: Completion<P>,
}

impl<P: Platform> Queue<P> {
    const_fn! {
        pub fn new() -> Self {
            Self {
                first: Cell::new(None),
                last: Cell::new(None),
                running: Cell::new(false),
                thread_woken: Cell::new(false),
                thread: Completion::new(),
            }
        }
    }

    fn push(&self, item: &'static Item) {
        item.next.set(None);
        match self.last.replace(Some(item)) {
            Some(last) => last.next.set(Some(item)),
            None => self.first.set(Some(item)),
        }
    }

    fn pop(&self) -> Option<&'static Item> {
        let item = self.first.get()?;
        self.first.set(item.next.get());
        if item.next.get().is_none() {
            self.last.set(None);
        }
        Some(item)
    }

    fn wake_thread(&self) {
        if !self.thread_woken.replace(true) {
            self.thread.complete();
        }
    }

    /// Runs up to `budget` items with interrupts on, and leaves the others to the thread.
    #[cold]
    fn run(&self, budget: usize, irq: &mut IrqGuard<P>) {
        // This guard is dropped with interrupts off, so dropping it does not call `run`
        // recursively.
        let _softirqs = SoftirqGuard::<P>::enter();
        self.running.set(true);
        for item in core::iter::from_fn(|| self.pop()).take(budget) {
            item.state.swap(RUNNING, AcqRel);
            irq.suspend(item.handler.get());
            if item.state.fetch_and(!RUNNING, AcqRel) & REQUESTED != 0 {
                self.push(item);
            }
        }
        self.running.set(false);
        if self.first.get().is_some() {
            self.wake_thread();
        }
    }
}

/// Whether the caller is an interrupt, NMI or softirq handler. The current task is then merely the
/// thread that the handler interrupted.
#[inline]
pub(crate) fn in_handler<P: Platform>() -> bool {
    let context = P::context();
    // With softirqs off the caller stays on this CPU, and no interrupt changes `running`.
    context.in_interrupt()
        || (context.depth(Level::Softirqs) > 0 && Local::<P>::here().softirqs.running.get())
}

/// Runs this CPU's pending softirqs, within the budget.
///
/// The platform calls this function after leaving an interrupt handler, and after enabling
/// [`Level::Softirqs`] outside a handler. Nothing runs while another guard of that level exists. If
/// an outer guard keeps interrupts off, the work is left to the CPU's softirq thread.
#[inline]
pub fn run_pending<P: Platform>(irq: &mut IrqGuard<P>) {
    let queue = &Local::<P>::of(irq.cpu()).softirqs;
    if queue.first.get().is_none() {
        return;
    }
    let context = P::context();
    if context.in_interrupt() || context.depth(Level::Softirqs) > 0 {
        return;
    }
    if context.depth(Level::Interrupts) == 1 {
        queue.run(BUDGET, irq);
    } else {
        queue.wake_thread();
    }
}

/// Waits until this CPU has softirqs left over, and runs one. A thread that is pinned to the CPU
/// calls this in a loop.
pub fn work<P: Platform>() {
    Local::<P>::here().softirqs.thread.wait();
    let mut irq = IrqGuard::<P>::enter();
    let queue = &Local::<P>::of(irq.cpu()).softirqs;
    queue.thread_woken.set(false);
    queue.run(1, &mut irq);
}
