//! The only instructions that touch user memory. A page fault in them makes their function fail.

use core::arch::global_asm;
use core::sync::atomic::Ordering::SeqCst;

use pawl_sync::atomic::AtomicBool;
use x86::controlregs::{Cr4, cr4, cr4_write};
use x86::cpuid::CpuId as Features;

use crate::arch::user::UserPtr;

static HAS_SMAP: AtomicBool = AtomicBool::new(false);

// Each returns its result in rax, or -1 after a fault. One of 64 bits comes in rdx instead.
global_asm!(
    ".macro if_smap instruction",
    "    cmp byte ptr [rip + {has_smap}], 0",
    "    je 1f",
    "    \\instruction",
    "1:",
    ".endm",
    ".macro exchange operands:vararg",
    "    .if {is_smp}",
    "    lock",
    "    .endif",
    "    cmpxchg \\operands",
    ".endm",
    ".text",
    ".global user_copy, user_load, user_compare_exchange, user_compare_exchange_pair",
    ".global user_access_failed",
    "user_copy:",
    "    if_smap stac",
    "    mov rcx, rdx",
    "    shr rcx, 3",
    "    rep movsq",
    "    mov ecx, edx",
    "    and ecx, 7",
    "    rep movsb",
    "    xor eax, eax",
    "    jmp 2f",
    "user_compare_exchange:",
    "    if_smap stac",
    "    mov eax, esi",
    "    exchange [rdi], edx",
    "    jmp 2f",
    "user_compare_exchange_pair:",
    "    if_smap stac",
    "    mov rax, rsi",
    "    exchange [rdi], rdx",
    "    mov rdx, rax",
    "    xor eax, eax",
    "    jmp 2f",
    "user_load:",
    "    if_smap stac",
    "    mov eax, [rdi]",
    "2:",
    "    if_smap clac",
    "    ret",
    "user_access_failed:",
    "    mov rax, -1",
    "    jmp 2b",
    has_smap = sym HAS_SMAP,
    is_smp = const pawl_sync::IS_SMP as u8,
);

unsafe extern "C" {
    fn user_copy(to: *mut u8, from: *const u8, length: usize) -> i64;
    fn user_load(word: *const u32) -> i64;
    fn user_compare_exchange(word: *mut u32, expected: u32, new: u32) -> i64;
    fn user_compare_exchange_pair(word: *mut u64, expected: u64, new: u64) -> Found;
    fn user_access_failed();
}

#[repr(C)]
struct Found {
    status: i64,
    value: u64,
}

/// Keeps the kernel from running user code, and from touching user memory anywhere but here.
pub(super) fn init() {
    let Some(features) = Features::new().get_extended_feature_info() else { return };
    let mut guards = Cr4::empty();
    guards.set(Cr4::CR4_ENABLE_SMEP, features.has_smep());
    guards.set(Cr4::CR4_ENABLE_SMAP, features.has_smap());
    HAS_SMAP.store(features.has_smap(), SeqCst);
    // SAFETY: the CPU has them.
    unsafe { cr4_write(cr4() | guards) };
}

/// If a page fault at `rip` is one of this module's, makes it resume as a failure.
pub(super) fn recover(rip: &mut u64) -> bool {
    let failed = user_access_failed as *const () as u64;
    let is_ours = (user_copy as *const () as u64..failed).contains(rip);
    if is_ours {
        *rip = failed;
    }
    is_ours
}

/// Copies bytes, and returns whether all were accessible.
///
/// # Safety
/// Each range must be below [`USER_END`](super::mmu::USER_END), or valid kernel memory.
#[inline]
pub unsafe fn copy(to: *mut u8, from: *const u8, length: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { user_copy(to, from, length) == 0 }
}

/// Reads a word atomically, if it is accessible.
#[inline]
pub fn load(word: UserPtr<u32>) -> Option<u32> {
    // SAFETY: the word is aligned, and in user space.
    unsafe { user_load(word.get()) }.try_into().ok()
}

/// Replaces a word that holds `expected`, as `SeqCst`, and returns what it held if it is writable.
#[inline]
pub fn compare_exchange(word: UserPtr<u32>, expected: u32, new: u32) -> Option<u32> {
    // SAFETY: as in `load`.
    unsafe { user_compare_exchange(word.get(), expected, new) }.try_into().ok()
}

/// [`compare_exchange`] for a word of 64 bits.
#[inline(always)]
pub fn compare_exchange_pair(word: UserPtr<u64>, expected: u64, new: u64) -> Option<u64> {
    // SAFETY: as in `load`.
    let found = unsafe { user_compare_exchange_pair(word.get(), expected, new) };
    (found.status == 0).then_some(found.value)
}
