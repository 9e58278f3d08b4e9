//! Misuse that must not compile.
//!
//! Stable rustdoc ignores the error code of a failing example. So each case has a twin that differs in
//! one line and must compile, which shows that this line is what fails.

macro_rules! cases {
    ($($name:ident: $code:literal, $setup:literal, good: $good:literal, bad: $bad:literal;)*) => {$(
        #[doc = concat!("```no_run\n", cases!(@start), $setup, "\n", $good, "\n```")]
        #[doc = concat!("```compile_fail,", $code, "\n", cases!(@start), $setup, "\n", $bad, "\n```")]
        mod $name {}
    )*};
    (@start) => {
        concat!(
            doc_platform!(),
            "\nuse pawl_sync::{*, rcu::*};\n",
            "fn send(value: impl Send) { std::thread::scope(|s| _ = s.spawn(|| drop(value))) }\n",
        )
    };
}

cases! {
    spin_guard_sent: "E0277", "let lock = SpinLock::<Threads, u8>::new(0);",
        good: "send(*lock.lock());", bad: "send(lock.lock());";
    borrowing_spin_guard_sent: "E0277",
        "let (lock, irq) = (SpinLock::<Threads, u8>::new(0), IrqGuard::enter());",
        good: "send(*lock.lock_in(&irq));", bad: "send(lock.lock_in(&irq));";
    spin_read_guard_sent: "E0277", "let lock = RwSpinLock::<Threads, u8>::new(0);",
        good: "send(*lock.read());", bad: "send(lock.read());";
    mutex_guard_sent: "E0277", "let lock = Mutex::<Threads, u8>::new(0);",
        good: "send(*lock.lock());", bad: "send(lock.lock());";
    write_guard_sent: "E0277", "let lock = RwSemaphore::<Threads, u8>::new(0);",
        good: "send(*lock.write());", bad: "send(lock.write());";
    section_lent_to_another_thread: "E0277", "let section = PreemptGuard::<Threads>::enter();",
        good: "send(&section.cpu());", bad: "send(&section);";
    rcu_guard_sent: "E0277", "let section = rcu::read::<Threads>();",
        good: "send(section.cpu());", bad: "send(section);";
    readers_sharing_a_cell: "E0277", "let cell = std::cell::Cell::new(0);",
        good: "send(&Mutex::<Threads, _>::new(cell));",
        bad: "send(&RwSemaphore::<Threads, _>::new(cell));";
    rcu_reference_escapes: "E0505",
        "let (cell, section) = (RcuCell::<Threads, u8>::new(), rcu::read());
         let value = cell.get(&section);",
        good: "dbg!(value); drop(section);", bad: "drop(section); dbg!(value);";
    rcu_list_reference_escapes: "E0505",
        "let (list, section) = (RcuList::<Threads, u8>::new(), rcu::read());
         let value = list.iter(&section).next();",
        good: "dbg!(value); drop(section);", bad: "drop(section); dbg!(value);";
    rcu_reference_spans_a_pause: "E0502",
        "let (cell, mut section) = (RcuCell::<Threads, u8>::new(), PreemptGuard::enter());
         let value = cell.get(&section);",
        good: "dbg!(value); section.pause();", bad: "section.pause(); dbg!(value);";
    per_cpu_reference_escapes: "E0505",
        "static COUNT: PerCpu<Threads, u8> = per_cpu!(0);
         let section = PreemptGuard::enter();
         let value = COUNT.get(&section);",
        good: "dbg!(value); drop(section);", bad: "drop(section); dbg!(value);";
    interrupts_on_under_a_lock_that_borrows_them: "E0505",
        "let (lock, irq) = (SpinLock::<Threads, u8>::new(0), IrqGuard::enter());
         let guard = lock.lock_in(&irq);",
        good: "drop(guard); drop(irq);", bad: "drop(irq); drop(guard);";
    task_without_a_thread: "E0133", "let priority = Priority::MIN;",
        good: "unsafe { Task::<Threads>::new(priority) };", bad: "Task::<Threads>::new(priority);";
}
