//! A CD image that boots through GRUB and Multiboot2, under BIOS and under UEFI.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::{executable, host, setup};

/// GRUB has some 300 modules for each platform, and copying them all takes seconds. Its UEFI
/// image asks for every partition module, and complains of each that is absent.
const MODULES: &str = "normal multiboot2 iso9660 all_video part_acorn part_amiga part_apple \
                       part_bsd part_dfly part_dvh part_gpt part_msdos part_plan part_sun part_sunpc";

/// Writes the image to `iso`, with the folder `staging` for its contents.
pub fn write(
    iso: &Path,
    staging: &Path,
    kernel: &Path,
    image: Option<&Path>,
    cmdline: &str,
) -> Result<()> {
    // GRUB would load every section, debug information included.
    host::write(&staging.join("boot/kernel.elf"), executable::stripped(&host::read(kernel)?)?)?;
    if let Some(image) = image {
        host::write(&staging.join("boot/system.img"), host::read(image)?)?;
    }
    host::write(&staging.join("boot/grub/grub.cfg"), menu(cmdline, image.is_some()))?;
    let mut grub = Command::new(setup::grub_mkrescue()?);
    grub.args(["--fonts=", "--locales=", "--themes=", "--install-modules", MODULES, "--output"]);
    host::output(grub.args([iso, staging])).map(drop)
}

fn menu(cmdline: &str, has_image: bool) -> String {
    let words: String =
        cmdline.split_whitespace().map(|word| format!(" {}", host::quote(word))).collect();
    let module = if has_image { "    module2 --nounzip /boot/system.img\n" } else { "" };
    format!(
        "set timeout=0\ninsmod all_video\nmenuentry Pawl {{\n    \
         multiboot2 /boot/kernel.elf{words}\n{module}}}\n"
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_command_line_cannot_become_grub_script() {
        let menu = super::menu("seed=1 a;reboot\n} $root", false);
        assert!(menu.contains("/boot/kernel.elf seed=1 'a;reboot' '}' '$root'\n}\n"), "{menu}");
    }
}
