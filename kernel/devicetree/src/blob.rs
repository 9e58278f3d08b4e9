//! The flattened format: a header, and blocks of reservations, tokens and strings (DT 5).

use core::ops::Range;

use crate::Error;
use crate::node::Node;

/// The bytes that [`Tree::size`] needs.
pub const HEADER_SIZE: usize = 40;
/// The limit of Linux's boot protocol for AArch64, which loaders therefore keep to.
const MAX_SIZE: usize = 2 << 20;
/// Finding a node's parent takes a pass over the tree, so these two limits bound the time of a boot.
pub(crate) const MAX_DEPTH: usize = 16;
const MAX_NODES: usize = 4096;
const MAGIC: u32 = 0xd00d_feed;
const VERSION: u32 = 17;

/// A tree whose structure has been checked.
#[derive(Clone, Copy)]
pub struct Tree<'a> {
    reservations: &'a [u8],
    tokens: &'a [u8],
    strings: &'a [u8],
}

pub(crate) enum Token<'a> {
    Begin { name: &'a [u8] },
    Property { name: &'a [u8], value: &'a [u8] },
    EndNode,
    End,
}

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_be_bytes)
}

/// The bytes before the first zero, if there is one.
fn string(bytes: &[u8]) -> Option<&[u8]> {
    bytes.iter().position(|&byte| byte == 0).map(|end| &bytes[..end])
}

impl<'a> Tree<'a> {
    /// The size of the tree that begins with `header`.
    pub fn size(header: &[u8]) -> Result<usize, Error> {
        word(header, 0).filter(|&magic| magic == MAGIC).ok_or(Error::Missing)?;
        let size = word(header, 4).map(|size| size as usize);
        let size = size.filter(|size| (HEADER_SIZE..=MAX_SIZE).contains(size));
        size.ok_or(Error::Damaged("its size is not between 40 bytes and 2 MiB"))
    }

    /// Checks the tree in `bytes`.
    pub fn new(bytes: &'a [u8]) -> Result<Self, Error> {
        let bytes = bytes.get(..Self::size(bytes)?).ok_or(Error::Damaged("it is cut short"))?;
        let field = |index: usize| word(bytes, 4 * index).unwrap_or_default();
        if field(5) < VERSION || field(6) > VERSION {
            return Err(Error::Version(field(5)));
        }
        let from = |offset| bytes.get(field(offset) as usize..);
        let block = |offset, size| from(offset)?.get(..field(size) as usize);
        let (Some(reservations), Some(tokens), Some(strings)) = (from(4), block(2, 9), block(3, 8))
        else {
            return Err(Error::Damaged("one of its blocks lies outside it"));
        };
        let tree = Self { reservations, tokens, strings };
        tree.check().map(|()| tree)
    }

    fn check(self) -> Result<(), Error> {
        let (mut offset, mut depth, mut nodes) = (0, 0, 0);
        loop {
            let token = self.token(&mut offset);
            match (token.ok_or(Error::Damaged("it has a token that cannot be read"))?, depth) {
                (Token::End, 0) if nodes > 0 => return Ok(()),
                (Token::Begin { .. }, MAX_DEPTH) => return Err(Error::TooMany("levels")),
                (Token::Begin { .. }, _) if nodes == MAX_NODES => {
                    return Err(Error::TooMany("nodes"));
                }
                (Token::Begin { .. }, _) if depth > 0 || nodes == 0 => {
                    (depth, nodes) = (depth + 1, nodes + 1)
                }
                (Token::EndNode, 1..) => depth -= 1,
                (Token::Property { .. }, 1..) => {}
                _ => return Err(Error::Damaged("its nodes do not nest")),
            }
        }
    }

    /// The token at `offset`, which moves past it.
    pub(crate) fn token(self, offset: &mut usize) -> Option<Token<'a>> {
        const NOP: u32 = 4;
        while word(self.tokens, *offset)? == NOP {
            *offset += 4;
        }
        let rest = self.tokens.get(*offset + 4..)?;
        let (token, length) = match word(self.tokens, *offset)? {
            1 => string(rest).map(|name| (Token::Begin { name }, name.len() + 1))?,
            2 => (Token::EndNode, 0),
            3 => {
                let value = rest.get(8..)?.get(..word(rest, 0)? as usize)?;
                let name = string(self.strings.get(word(rest, 4)? as usize..)?)?;
                (Token::Property { name, value }, 8 + value.len())
            }
            9 => (Token::End, 0),
            _ => return None,
        };
        *offset += 4 + length.next_multiple_of(4);
        Some(token)
    }

    /// Every node, each before its children.
    pub(crate) fn nodes(self) -> impl Iterator<Item = Node<'a>> + Clone {
        self.nodes_from(0, 0)
    }

    /// The nodes that begin at or after `offset`, where `depth` nodes are open.
    pub(crate) fn nodes_from(
        self,
        mut offset: usize,
        mut depth: usize,
    ) -> impl Iterator<Item = Node<'a>> + Clone {
        core::iter::from_fn(move || {
            loop {
                match self.token(&mut offset)? {
                    Token::Begin { name } => {
                        depth += 1;
                        return Some(Node { tree: self, name, offset, depth });
                    }
                    Token::EndNode => depth -= 1,
                    Token::Property { .. } => {}
                    Token::End => return None,
                }
            }
        })
    }

    /// The entries of the memory reservation block (DT 5.3).
    pub(crate) fn reservations(self) -> impl Iterator<Item = Range<u64>> {
        let (numbers, _) = self.reservations.as_chunks();
        let pairs = numbers.as_chunks().0.iter().map(|pair| pair.map(u64::from_be_bytes));
        pairs
            .take_while(|&pair| pair != [0; 2])
            .map(|[start, size]| start..start.saturating_add(size))
    }
}
