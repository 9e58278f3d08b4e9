//! The ring of a channel, as it is shipped, over a model of its link.

mod link;
#[allow(dead_code, reason = "what takes no part in the protocol is not tested here")]
#[path = "../../../src/ipc/channel/ring.rs"]
mod ring;

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use link::{AtomicU64, Link, Memory};
use loom::thread::{self, JoinHandle};
use ring::{HEADER, Ring};

use crate::explore::{A_WHILE, explore};
use crate::time::Instant;
use crate::{Error, Result};

/// A message is a number, twice, so that one that is torn shows.
const SLOT: usize = 2;

fn memory(slots: usize) -> Rc<Memory> {
    Memory::new(HEADER + slots * SLOT)
}

fn open<const SENDS: bool>(memory: &Rc<Memory>, format: u32) -> Result<Ring<SENDS>> {
    Ring::open(Link::new(memory, Ring::<SENDS>::SIDE as usize), SLOT, format)
}

fn ends(slots: usize) -> (Rc<Memory>, Ring<true>, Ring<false>) {
    let memory = memory(slots);
    let (sender, receiver) =
        (open::<true>(&memory, 0).unwrap(), open::<false>(&memory, 0).unwrap());
    sender.link.rings.set(0);
    // Whoever opens first rings, and that would hide a lost ring.
    receiver.link.wait(Instant::BOOT).unwrap();
    (memory, sender, receiver)
}

fn fill(number: u64) -> impl Fn(&[AtomicU64]) {
    move |slot| slot.iter().for_each(|word| word.store(number, Relaxed))
}

fn read(slot: &[AtomicU64]) -> u64 {
    let number = slot[0].load(Relaxed);
    assert_eq!(slot[1].load(Relaxed), number);
    number
}

/// The end stays open until the join, since the ring at its close would hide a lost one.
fn send_all(sender: Ring<true>, numbers: &'static [u64]) -> JoinHandle<Ring<true>> {
    thread::spawn(move || {
        numbers.iter().for_each(|&number| sender.step(None, fill(number)).unwrap());
        sender
    })
}

#[test]
fn messages_arrive_whole_and_in_order_while_both_sides_wait() {
    fn exchange<const SLOTS: usize>() -> [u64; 3] {
        let (_, sender, receiver) = ends(SLOTS);
        let sender = send_all(sender, &[1, 2, 3]);
        let numbers = [(); 3].map(|()| receiver.step(None, read).unwrap());
        sender.join().unwrap();
        numbers
    }
    explore(&[[1, 2, 3]], exchange::<1>);
    explore(&[[1, 2, 3]], exchange::<2>);
}

#[test]
fn nobody_rings_unless_the_peer_waits() {
    explore(&[0], || {
        let (_, sender, receiver) = ends(2);
        assert_eq!(receiver.step(Some(A_WHILE), read), Err(Error::TimedOut));
        let sender = send_all(sender, &[1, 2]);
        (0..2).for_each(|_| _ = receiver.try_step(read).unwrap());
        sender.join().unwrap().link.rings.get() + receiver.link.rings.get()
    });
}

#[test]
fn a_timeout_loses_no_message() {
    explore(&[(Ok(1), None), (Err(Error::TimedOut), Some(1))], || {
        let (_, sender, receiver) = ends(1);
        let sender = send_all(sender, &[1]);
        let timed = receiver.step(Some(A_WHILE), read);
        sender.join().unwrap();
        (timed, receiver.try_step(read).unwrap())
    });
}

#[test]
fn a_peer_that_rings_without_end_does_not_stretch_a_timeout() {
    explore(&[(Err(Error::TimedOut), A_WHILE)], || {
        let (_, _, mut receiver) = ends(1);
        receiver.link.is_always_rung = true;
        (receiver.step(Some(A_WHILE), read), receiver.link.now() - Instant::BOOT)
    });
}

#[test]
fn a_bound_side_that_found_nothing_is_rung() {
    explore(&[[1, 2]], || {
        let (_, sender, mut receiver) = ends(1);
        receiver.link.is_bound = true;
        let sender = send_all(sender, &[1, 2]);
        let numbers = [(); 2].map(|()| {
            loop {
                match receiver.try_step(read).unwrap() {
                    Some(number) => break number,
                    None => receiver.link.wait(Instant::NEVER).unwrap(),
                }
            }
        });
        sender.join().unwrap();
        numbers
    });
}

#[test]
fn a_sender_that_is_killed_before_its_ring_strands_no_message() {
    explore(&[[1, 2]], || {
        let (memory, mut first_run, receiver) = ends(1);
        first_run.link.is_doomed = true;
        let sender = thread::spawn(move || {
            first_run.step(None, fill(1)).unwrap();
            drop(first_run);
            let second_run = open::<true>(&memory, 0).unwrap();
            second_run.step(None, fill(2)).map(|()| second_run)
        });
        let numbers = [(); 2].map(|()| receiver.step(None, read).unwrap());
        sender.join().unwrap().unwrap();
        numbers
    });
}

#[test]
fn a_receiver_that_is_killed_before_its_ring_strands_no_sender() {
    explore(&[[1, 2]], || {
        let (memory, sender, mut first_run) = ends(1);
        first_run.link.is_doomed = true;
        let sender = send_all(sender, &[1, 2]);
        let first = first_run.step(None, read).unwrap();
        drop(first_run);
        let second_run = open::<false>(&memory, 0).unwrap();
        let second = second_run.step(None, read).unwrap();
        sender.join().unwrap();
        [first, second]
    });
}

#[test]
fn sides_of_different_formats_do_not_both_open() {
    explore(&[[true, false], [false, true], [false, false]], || {
        let memory = memory(1);
        let shared = memory.clone();
        let sender = thread::spawn(move || open::<true>(&shared, 1).is_ok());
        [open::<false>(&memory, 2).is_ok(), sender.join().unwrap()]
    });
}

#[test]
fn the_ring_works_again_after_any_positions() {
    const LAST_LAP: u64 = (u32::MAX as u64) << 32;
    const WORDS: [u64; 9] = [0, 1, 2, 3, 1 << 32, 1 << 32 | 2, 2 << 32, LAST_LAP | 1, u64::MAX];
    for (sent, received) in WORDS.into_iter().flat_map(|one| WORDS.map(|other| (one, other))) {
        loom::model(move || {
            let (memory, sender, receiver) = ends(3);
            memory.words[0].store(sent, Relaxed);
            memory.words[HEADER / 2].store(received, Relaxed);
            assert!((0..4).any(|_| receiver.try_step(read) == Ok(None)));
            let room = [1, 2, 3, 4].map(|number| sender.try_step(fill(number)).unwrap().is_some());
            assert_eq!(room, [true, true, true, false]);
            let numbers = [(); 4].map(|()| receiver.try_step(read).unwrap());
            assert_eq!(numbers, [Some(1), Some(2), Some(3), None]);
        });
    }
}

#[test]
fn sides_that_both_wait_after_an_overwrite_wake_each_other() {
    // Positions that are impossible, and positions that make an empty ring look full.
    for (sent, first) in [(7 << 32, Err(Error::InvalidArgument)), (1 << 32, Ok(0))] {
        loom::model(move || {
            let (memory, sender, mut receiver) = ends(1);
            receiver.link.is_bound = true;
            assert_eq!(receiver.try_step(read), Ok(None));
            memory.words[0].store(sent, Relaxed);
            let sender = send_all(sender, &[1]);
            receiver.link.wait(Instant::NEVER).unwrap();
            assert_eq!(receiver.try_step(read).transpose(), Some(first));
            sender.join().unwrap();
            assert_eq!(receiver.try_step(read), Ok(Some(1)));
        });
    }
}

#[test]
fn a_waiter_is_rung_although_its_request_was_overwritten() {
    for word in [0, u64::MAX] {
        loom::model(move || {
            let (memory, sender, mut receiver) = ends(1);
            receiver.link.is_bound = true;
            assert_eq!(receiver.try_step(read), Ok(None));
            memory.words.iter().for_each(|cell| cell.store(word, Relaxed));
            assert_eq!(sender.try_step(fill(1)), Ok(Some(())));
            assert_eq!(receiver.link.wait(Instant::BOOT), Ok(()));
            assert_eq!(receiver.try_step(read), Ok(Some(1)));
        });
    }
}

#[test]
fn a_side_that_only_tries_wakes_a_peer_that_an_overwrite_has_stranded() {
    loom::model(|| {
        let (memory, mut sender, receiver) = ends(1);
        sender.link.is_bound = true;
        assert_eq!([1, 2].map(|number| sender.try_step(fill(number))), [Ok(Some(())), Ok(None)]);
        memory.words[0].store(0, Relaxed);
        assert_eq!([(); 2].map(|()| receiver.try_step(read)), [Ok(None); 2]);
        assert_eq!((receiver.link.rings.get(), sender.link.wait(Instant::BOOT)), (1, Ok(())));
    });
}

#[test]
fn queued_messages_are_never_read_in_another_format() {
    loom::model(|| {
        let memory = memory(1);
        // An empty ring that only one side has opened can still take another format.
        open::<true>(&memory, 2).unwrap();
        open::<true>(&memory, 1).unwrap().step(None, fill(7)).unwrap();
        for _ in 0..2 {
            assert_eq!(open::<true>(&memory, 2).err(), Some(Error::InvalidArgument));
            assert_eq!(open::<false>(&memory, 2).err(), Some(Error::InvalidArgument));
            open::<false>(&memory, 1).unwrap();
        }
        assert_eq!(open::<false>(&memory, 1).unwrap().step(None, read), Ok(7));
    });
}

#[test]
fn a_side_mends_its_overwritten_format_when_it_opens_again() {
    loom::model(|| {
        let (memory, sender, receiver) = ends(1);
        sender.step(None, fill(7)).unwrap();
        drop(sender);
        memory.words[2].fetch_add(1, Relaxed);
        open::<true>(&memory, 0).unwrap();
        drop(receiver);
        assert_eq!(open::<false>(&memory, 0).unwrap().step(None, read), Ok(7));
    });
}
