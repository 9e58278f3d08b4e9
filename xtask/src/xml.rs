//! Text in XML.

/// `text` as the contents of an element or attribute. What XML cannot hold becomes U+FFFD.
pub fn escape(text: &str) -> String {
    let escape = |c| match c {
        '&' | '<' | '>' | '"' | '\'' | '\r' => format!("&#{};", u32::from(c)),
        '\n' | '\t' | ' '..='\u{fffd}' | '\u{10000}'.. => c.into(),
        _ => char::REPLACEMENT_CHARACTER.into(),
    };
    text.chars().map(escape).collect()
}
