//! Finds the name that a typo was meant to be.

use super::MAX_NAME;

/// The name that takes the fewest edits to reach from `wanted`, if that is at most a third of its
/// characters, or one. Letter case, and `-` against `_`, count for nothing.
pub fn nearest_name<N: AsRef<str>>(wanted: &str, names: impl IntoIterator<Item = N>) -> Option<N> {
    let measured = names.into_iter().filter_map(|name| {
        let text = name.as_ref();
        let edits = distance(wanted.as_bytes(), text.as_bytes())?;
        let length = wanted.len().max(text.len());
        (edits <= (length / 3).max(1) && edits < length).then_some((edits, name))
    });
    measured.min_by_key(|&(edits, _)| edits).map(|(_, name)| name)
}

/// The insertions, deletions, replacements and swaps of neighbours that make one text of the other.
fn distance(wanted: &[u8], name: &[u8]) -> Option<usize> {
    if name.len() > MAX_NAME || wanted.len() > 2 * MAX_NAME {
        return None;
    }
    let fold = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    let is_same = |i: usize, j: usize| fold(wanted[i]) == fold(name[j]);
    // The distances from a prefix of `wanted` to each prefix of `name`, and the two rows before.
    let mut row: [u8; MAX_NAME + 1] = core::array::from_fn(|length| length as u8);
    let mut last = row;
    for i in 0..wanted.len() {
        let before_last = core::mem::replace(&mut last, row);
        row[0] = i as u8 + 1;
        for j in 0..name.len() {
            row[j + 1] = (last[j] + u8::from(!is_same(i, j))).min(last[j + 1].min(row[j]) + 1);
            if i > 0 && j > 0 && is_same(i, j - 1) && is_same(i - 1, j) {
                row[j + 1] = row[j + 1].min(before_last[j - 1] + 1);
            }
        }
    }
    Some(row[name.len()].into())
}

#[test]
fn only_a_likely_typo_has_a_nearest_name() {
    let nearest = |wanted| nearest_name(wanted, ["a", "adc", "store", "stores", "console-input"]);
    for typo in ["stor", "sotre", "STORE", "sxore", " store"] {
        assert_eq!(nearest(typo), Some("store"), "{typo}");
    }
    assert_eq!(["Console_Inptu", "acd"].map(nearest), [Some("console-input"), Some("adc")]);
    let long = "é".repeat(200);
    assert_eq!(["", "b", "clock", "start", &long].map(nearest), [None; 5]);
}
