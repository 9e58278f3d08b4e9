//! The part of a system call that every port has in common.

/// Defines `syscall` from its instruction, the register of its number and status, those of its ten slots,
/// and those that it overwrites.
macro_rules! define_syscall {
    (
        $instruction:literal, $number:tt,
        [$a:tt, $b:tt, $c:tt, $d:tt, $e:tt, $f:tt, $g:tt, $h:tt, $i:tt, $j:tt], $lost:tt
    ) => {
        /// Enters the kernel.
        ///
        /// # Safety
        /// The call must leave the program's memory valid, and have no results beyond slot `N - 1`.
        #[inline(always)]
        pub(crate) unsafe fn syscall<const N: usize>(number: u64, slots: &mut [u64; N]) -> u64 {
            let (mut all, mut status) = ([0; pawl_abi::syscall::SLOTS], number);
            all[..N].copy_from_slice(slots);
            // Each register that a call names costs an instruction or two, so short calls name few.
            match N {
                0 | 1 => enter!($instruction, $number = status, $lost, all: $a 0),
                2 => enter!($instruction, $number = status, $lost, all: $a 0 $b 1),
                3 => enter!($instruction, $number = status, $lost, all: $a 0 $b 1 $c 2),
                4 | 5 => enter!($instruction, $number = status, $lost, all: $a 0 $b 1 $c 2 $d 3 $e 4),
                _ => enter!(
                    $instruction, $number = status, $lost,
                    all: $a 0 $b 1 $c 2 $d 3 $e 4 $f 5 $g 6 $h 7 $i 8 $j 9
                ),
            }
            slots.copy_from_slice(&all[..N]);
            status
        }
    };
}

macro_rules! enter {
    ($instruction:literal, $number:tt = $status:ident, [$($lost:tt),*], $all:ident: $($register:tt $slot:literal)*) => {
        // SAFETY: the kernel changes only these registers; the caller answers for the rest.
        unsafe {
            core::arch::asm!(
                $instruction,
                inlateout($number) $status,
                $(inlateout($register) $all[$slot],)*
                $(lateout($lost) _,)*
                options(nostack),
            )
        }
    };
}
