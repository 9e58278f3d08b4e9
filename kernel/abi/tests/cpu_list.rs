//! CPU lists, as users type and read them.

use pawl_abi::{CpuSet, ParseCpuSetError};

#[test]
fn a_list_prints_in_ranges_and_reads_back() {
    assert_eq!(CpuSet::from_bits(0b1101).to_string(), "0,2-3");
    assert_eq!(CpuSet::ALL.to_string(), "0-63");
    for bits in (1..2000u64).map(|seed| seed.wrapping_mul(0x9e37_79b9_7f4a_7c15)) {
        let set = CpuSet::from_bits(bits);
        assert_eq!(set.to_string().parse(), Ok(set));
    }
}

#[test]
fn a_bad_list_is_refused_with_its_cause() {
    use ParseCpuSetError::{Backwards, Syntax, TooHigh};
    let cases = [
        ("", Syntax),
        ("1,", Syntax),
        ("-1", Syntax),
        ("+1", Syntax),
        ("1-2-3", Syntax),
        ("3-1", Backwards),
        ("64", TooHigh),
        ("99999999999999999999", TooHigh),
    ];
    for (text, error) in cases {
        assert_eq!(text.parse::<CpuSet>(), Err(error), "{text:?}");
    }
}
