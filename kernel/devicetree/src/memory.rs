//! The memory, and what the loader has put in it (DT 3.4 to 3.6).

use core::ops::Range;

use crate::Tree;
use crate::node::Node;

/// The banks of RAM.
pub fn ram(tree: Tree<'_>) -> impl Iterator<Item = Range<u64>> {
    let is_bank = |node: &Node| node.depth == 2 && node.has("device_type", "memory");
    tree.nodes().filter(is_bank).filter(|bank| bank.is_in_use()).flat_map(Node::registers)
}

/// The RAM that the firmware keeps.
pub fn reserved(tree: Tree<'_>) -> impl Iterator<Item = Range<u64>> {
    let nodes = tree.at(b"/reserved-memory").into_iter().flat_map(Node::children);
    tree.reservations().chain(nodes.filter(|node| node.is_in_use()).flat_map(Node::registers))
}

/// Where the loader has put the initial RAM disk.
pub fn initrd(tree: Tree) -> Option<Range<u64>> {
    let address = |name| Some(tree.at(b"/chosen")?.cells(name)?.value());
    Some(address("linux,initrd-start")?..address("linux,initrd-end")?).filter(|it| !it.is_empty())
}

/// The kernel's command line, which may end with a zero.
pub fn command_line(tree: Tree<'_>) -> &[u8] {
    tree.at(b"/chosen").and_then(|chosen| chosen.property("bootargs")).unwrap_or_default()
}
