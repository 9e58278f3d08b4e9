//! Nodes, and the properties that the specification defines for all of them (DT 2.3).

use core::ops::Range;

use crate::blob::{Token, Tree};

#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    pub tree: Tree<'a>,
    pub name: &'a [u8],
    /// Where its first property is among the tokens.
    pub offset: usize,
    /// It is 1 for the root.
    pub depth: usize,
}

/// The rest of a property that is a list of 32-bit cells.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cells<'a>(&'a [u8]);

impl Cells<'_> {
    /// Removes the first `count` cells.
    pub fn take(&mut self, count: u32) -> Option<Self> {
        let (taken, rest) = self.0.split_at_checked((count as usize).checked_mul(4)?)?;
        self.0 = rest;
        Some(Self(taken))
    }

    pub fn cell(&mut self) -> Option<u32> {
        self.number(1).map(|number| number as u32)
    }

    /// Removes a number of `count` cells, and returns its low 64 bits.
    pub fn number(&mut self, count: u32) -> Option<u64> {
        self.take(count).map(Self::value)
    }

    /// All the cells as one number.
    pub fn value(self) -> u64 {
        self.0.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    /// Applies `read` until the cells are used up, or it fails or takes none.
    pub fn entries<T>(
        mut self,
        read: impl Fn(&mut Self) -> Option<T> + Clone,
    ) -> impl Iterator<Item = T> + Clone {
        core::iter::from_fn(move || {
            let before = self.0.len();
            read(&mut self).filter(|_| self.0.len() < before)
        })
    }
}

impl<'a> Tree<'a> {
    /// The node with a full path, in which a name may lack its unit address (DT 2.2.3).
    pub(crate) fn at(self, path: &[u8]) -> Option<Node<'a>> {
        let names = path.strip_prefix(b"/")?.split(|&byte| byte == b'/');
        names.filter(|name| !name.is_empty()).try_fold(self.nodes().next()?, |node, name| {
            let is_named = |rest: &[u8]| matches!(rest, [] | [b'@', ..]);
            node.children().find(|child| child.name.strip_prefix(name).is_some_and(is_named))
        })
    }

    /// The first node in use that is compatible with a model in `table`, and what stands beside that.
    pub(crate) fn find<T: Copy>(self, table: &[(&str, T)]) -> Option<(Node<'a>, T)> {
        self.nodes().find_map(|node| node.model(table))
    }
}

impl<'a> Node<'a> {
    pub fn property(self, wanted: impl AsRef<[u8]>) -> Option<&'a [u8]> {
        let mut offset = self.offset;
        while let Token::Property { name, value } = self.tree.token(&mut offset)? {
            if name == wanted.as_ref() {
                return Some(value);
            }
        }
        None
    }

    pub fn cells(self, name: &str) -> Option<Cells<'a>> {
        self.property(name).map(Cells)
    }

    pub fn cell(self, name: &str) -> Option<u32> {
        self.cells(name)?.cell()
    }

    /// The strings of a property that is a list of them.
    pub fn strings(self, name: &str) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        self.property(name).unwrap_or_default().split(|&byte| byte == 0).filter(|it| !it.is_empty())
    }

    pub fn has(self, name: &str, value: &str) -> bool {
        self.strings(name).any(|string| string == value.as_bytes())
    }

    pub fn phandle(self) -> Option<u32> {
        self.cell("phandle")
    }

    pub fn is_in_use(self) -> bool {
        self.strings("status").next().is_none_or(|status| status.starts_with(b"ok"))
    }

    /// The node and what stands beside its model in `table`, if it is there and the node is in use.
    pub fn model<T: Copy>(self, table: &[(&str, T)]) -> Option<(Self, T)> {
        let (_, found) = table.iter().find(|(model, _)| self.has("compatible", model))?;
        self.is_in_use().then_some((self, *found))
    }

    pub fn children(self) -> impl Iterator<Item = Self> + Clone {
        let below = self.tree.nodes_from(self.offset, self.depth);
        below
            .take_while(move |it| it.depth > self.depth)
            .filter(move |it| it.depth == self.depth + 1)
    }

    pub fn parent(self) -> Option<Self> {
        let before = self.tree.nodes().take_while(|node| node.offset < self.offset);
        before.filter(|node| node.depth + 1 == self.depth).last()
    }

    /// The cells in an address and in a size of one of its children.
    pub fn cell_counts(self) -> (u32, u32) {
        (self.cell("#address-cells").unwrap_or(2), self.cell("#size-cells").unwrap_or(1))
    }

    /// The physical addresses in `reg`, up to the first entry that has none.
    pub fn registers(self) -> impl Iterator<Item = Range<u64>> + Clone {
        let bus = self.parent();
        self.cells("reg").unwrap_or_default().entries(move |cells| {
            let (address_cells, size_cells) = bus?.cell_counts();
            let start = bus?.to_physical(cells.number(address_cells)?)?;
            Some(start..start.checked_add(cells.number(size_cells)?)?)
        })
    }

    /// Translates an address of one of its children through the `ranges` of every bus above that.
    pub fn to_physical(self, address: u64) -> Option<u64> {
        let Some(parent) = self.parent() else { return Some(address) };
        if self.property("ranges")?.is_empty() {
            return parent.to_physical(address);
        }
        let ((own, sizes), (parents, _)) = (self.cell_counts(), parent.cell_counts());
        let window =
            |it: &mut Cells| Some((it.number(own)?, it.number(parents)?, it.number(sizes)?));
        let above = self.cells("ranges")?.entries(window).find_map(|(start, above, size)| {
            above.checked_add(address.checked_sub(start).filter(|&offset| offset < size)?)
        });
        parent.to_physical(above?)
    }
}
