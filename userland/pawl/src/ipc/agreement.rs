//! Whether what is sent as one type means the same when it is received as another.
//!
//! Structs, tuples and arrays leave no trace in a message, so both types are flattened into their
//! values, and those are compared one by one. `docs/runtime.md` lists the rules.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::description::Type;
use super::shape::Kind;
use super::{Decoder, Wire};

/// More values than a message has room for.
const MAX_VALUES: usize = 256;

/// How two types differ: what the sender's has, and what the receiver's has in its place.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Difference {
    pub(super) sent: String,
    pub(super) received: String,
}

/// One step through a message between types that agree.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    Words(u8),
    Bytes,
    /// An integer that only one side takes to be signed. Both read it alike if its top bit is clear.
    Sign,
    /// A tag, and then that variant's steps.
    Choice(Vec<Vec<Step>>),
    /// Something whose length is unknown, so that nothing after it can be checked.
    Unknown,
}

/// The steps through a message, if the types agree. There are none unless some value of the
/// sender's type would be misread, so that each message must be shown to [`reads_alike`].
pub(super) fn compare(sent: &Type, received: &Type) -> Result<Vec<Step>, Difference> {
    fn has_sign(steps: &[Step]) -> bool {
        steps.iter().any(|step| match step {
            Step::Choice(variants) => variants.iter().any(|steps| has_sign(steps)),
            _ => *step == Step::Sign,
        })
    }
    compare_values(sent, received, true)
        .map(|steps| if has_sign(&steps) { steps } else { [].into() })
}

/// Whether both sides read each number of this message alike.
pub(super) fn reads_alike(steps: &[Step], message: &mut Decoder) -> bool {
    /// Fails with the verdict, once that is known.
    fn walk(steps: &[Step], message: &mut Decoder) -> Result<(), bool> {
        // What cannot be read here is for the receiver's `decode` to refuse.
        let word = |message: &mut Decoder| u64::decode(message).ok_or(true);
        steps.iter().try_for_each(|step| match step {
            Step::Words(count) => (0..*count).try_for_each(|_| word(message).map(drop)),
            Step::Bytes => message.string().map(drop).ok_or(true),
            Step::Sign => i64::try_from(word(message)?).map(drop).or(Err(false)),
            Step::Choice(variants) => {
                walk(variants.get(word(message)? as usize).ok_or(true)?, message)
            }
            Step::Unknown => Err(true),
        })
    }
    walk(steps, message) != Err(false)
}

/// A part of a message that is no struct, tuple or array.
struct Value<'a> {
    /// The names of the fields that hold it, such as `from.x`.
    path: String,
    of: &'a Type<'a>,
}

impl Value<'_> {
    fn field(&self) -> &str {
        self.path.rsplit('.').next().unwrap_or_default()
    }

    fn describe(&self) -> String {
        match self.path.as_str() {
            "" => format!("`{}`", self.of.name()),
            path => format!("`{path}: {}`", self.of.name()),
        }
    }
}

fn flatten<'a>(of: &'a Type<'a>, path: &str, values: &mut Vec<Value<'a>>) {
    let rounds = match of.kind {
        _ if values.len() == MAX_VALUES => return,
        Kind::Sequence => 1,
        Kind::Array => of.detail,
        _ => return values.push(Value { path: path.into(), of }),
    };
    for _ in 0..rounds {
        let before = values.len();
        for (name, part) in &of.parts {
            flatten(part, format!("{path}.{name}").trim_matches('.'), values);
        }
        if values.len() == before {
            break;
        }
    }
}

/// If the receiver reads nothing after this type, it `is_last`, and the sender's may hold more.
fn compare_values(sent: &Type, received: &Type, is_last: bool) -> Result<Vec<Step>, Difference> {
    let (mut ours, mut theirs, mut steps) = (Vec::new(), Vec::new(), Vec::new());
    flatten(sent, "", &mut ours);
    flatten(received, "", &mut theirs);
    for position in 0..if is_last { theirs.len() } else { ours.len().max(theirs.len()) } {
        let pair = [ours.get(position), theirs.get(position)];
        if pair.iter().flatten().any(|value| value.of.kind == Kind::Opaque) {
            // Only hand-written types of one name can be taken to end at the same word.
            let [one, other] = pair.map(|value| value.map(|it| (it.of.kind, it.of.bare_name())));
            if one != other {
                steps.push(Step::Unknown);
                break;
            }
        }
        let difference = || {
            let [sent, received] =
                pair.map(|value| value.map_or("nothing".into(), Value::describe));
            Difference { sent, received }
        };
        let [Some(Value { of: one, .. }), Some(Value { of: other, .. })] = pair else {
            return Err(difference());
        };
        use Kind::{Narrow, Signed, Wide};
        steps.push(match (one.kind, other.kind) {
            _ if has_moved(&ours, &theirs, position) => return Err(difference()),
            (Signed, Wide) | (Wide, Signed) => Step::Sign,
            // The receiver's `decode` refuses a number that is out of its range.
            (Narrow | Wide | Signed, Narrow | Wide | Signed) => Step::Words(1),
            _ if (one.kind, one.detail) != (other.kind, other.detail) => return Err(difference()),
            (Kind::Choice, _) => {
                compare_variants(one, other, is_last && position + 1 == theirs.len())?
            }
            (Kind::Opaque, _) => Step::Unknown,
            (Kind::Bytes, _) => Step::Bytes,
            (Kind::Capability, _) => Step::Words(0),
            (Kind::Duration, _) => Step::Words(2),
            _ => Step::Words(1),
        });
    }
    Ok(steps)
}

/// Whether a field at `position` on one side is at another position on the other. Fields that have
/// merely been renamed have not moved.
fn has_moved<'a>(ours: &[Value<'a>], theirs: &[Value<'a>], position: usize) -> bool {
    let namings: [for<'v> fn(&'v Value<'a>) -> &'v str; 2] = [|value| &value.path, Value::field];
    namings.into_iter().any(|naming| {
        let name = |values, at| <[Value]>::get(values, at).map_or("", naming);
        let differs = |at| name(ours, at) != name(theirs, at);
        let is_elsewhere = |one, other: &[Value<'a>]| {
            let wanted = name(one, position);
            let mut places = other.iter().enumerate();
            !wanted.is_empty() && places.any(|(at, value)| naming(value) == wanted && differs(at))
        };
        differs(position) && (is_elsewhere(ours, theirs) || is_elsewhere(theirs, ours))
    })
}

/// Either side may have more variants. The receiver's `decode` refuses a tag that it does not know.
fn compare_variants(sent: &Type, received: &Type, is_last: bool) -> Result<Step, Difference> {
    let pairs = sent.parts.iter().zip(&received.parts);
    let variants = pairs.map(|((name, holds), (other_name, other_holds))| {
        if name != other_name {
            let [sent, received] = [name, other_name].map(|name| format!("variant `{name}`"));
            return Err(Difference { sent, received });
        }
        compare_values(holds, other_holds, is_last).map_err(|Difference { sent, received }| {
            let [sent, received] = [sent, received].map(|what| format!("{what} in `{name}`"));
            Difference { sent, received }
        })
    });
    variants.collect::<Result<_, _>>().map(Step::Choice)
}

#[cfg(test)]
mod tests;
