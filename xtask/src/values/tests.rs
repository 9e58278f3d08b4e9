use super::*;

#[test]
fn quantities_are_exact() {
    let bytes = |text: &str| text.parse::<Bytes>().ok().map(|size| size.0);
    assert_eq!(["4096", "64KiB", "1.5 MiB"].map(bytes), [4096, 65_536, 1_572_864].map(Some));
    for bad in ["", "KiB", "1.5", "-1", "4KB", "1,024", "1.2.3KiB", "99999999999999GiB"] {
        assert_eq!(bytes(bad), None, "{bad}");
    }
    let nanos = |text: &str| text.parse::<Nanoseconds>().ok().map(|time| time.0);
    assert_eq!(["0.1ms", "250µs", "2s"].map(nanos), [100_000, 250_000, 2_000_000_000].map(Some));
    assert_eq!(["5", "0.5ns", "1min"].map(nanos), [None; 3]);
}

#[test]
fn seconds_are_positive_and_finite() {
    assert_eq!("1.5".parse::<Seconds>().unwrap().0, Duration::from_millis(1500));
    for bad in ["0", "-1", "NaN", "inf", "1e30", "soon"] {
        assert!(bad.parse::<Seconds>().is_err(), "{bad}");
    }
}

#[test]
fn units_take_any_case_that_leaves_no_doubt() {
    for text in ["1mib", "1MIB", "1024 Kib", "1048576b"] {
        assert_eq!(text.parse::<Bytes>().unwrap().0, 1 << 20, "{text}");
    }
    for text in ["1MB", "1.5kb", "2G"] {
        assert!(text.parse::<Bytes>().unwrap_err().contains("1,000s or in 1,024s"), "{text}");
    }
    for text in ["1MS", "1Ms", "1000US", "1000\u{b5}s", "1000\u{3bc}S", "0.001S", "1000000NS"] {
        assert_eq!(text.parse::<Nanoseconds>().unwrap().to_string(), "1ms", "{text}");
    }
    assert!("1\u{39c}S".parse::<Nanoseconds>().is_err());
}
