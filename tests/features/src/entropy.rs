//! `getrandom` fills exactly what it is given, with bits that vary.

use pawl::prelude::*;

pub fn run() {
    for length in 0..=17 {
        let (mut ones, mut zeros) = ([0_u8; 20], [0_u8; 20]);
        for _ in 0..64 {
            let mut buffer = [0; 20];
            getrandom::fill(&mut buffer[1..][..length]).expect("the CPU has a generator");
            for (place, byte) in buffer.into_iter().enumerate() {
                ones[place] |= byte;
                zeros[place] |= !byte;
            }
        }
        let inside = |place| if (1..=length).contains(&place) { u8::MAX } else { 0 };
        assert_eq!((ones, zeros), (core::array::from_fn(inside), [u8::MAX; 20]));
    }
    println!("every bit of 0 to 17 bytes varied, and none beside them");
}
