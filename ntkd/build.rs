//! Has the linker shrink a build that is optimised for size, as the router profile is. A profile cannot pass it flags.

use std::{env, fs, path::Path, process::Command};

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

/// Whether an empty program links with `flag`, and then runs, if that is asked. Linkers and loaders differ.
fn works(flag: &str, must_run: bool) -> bool {
    let program = Path::new(&variable("OUT_DIR")).join("probe");
    let source = program.with_extension("rs");
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.arg(&source).arg("-o").arg(&program).args(["--target", &variable("TARGET"), &format!("-Clink-arg={flag}")]);
    rustc.args(variable("CARGO_ENCODED_RUSTFLAGS").split('\x1f').filter(|flag| !flag.is_empty()));
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    let succeeds = |command: &mut Command| command.output().is_ok_and(|output| output.status.success());
    fs::write(&source, "fn main() {}").is_ok()
        && succeeds(&mut rustc)
        && (!must_run || (variable("HOST") == variable("TARGET") && succeeds(&mut Command::new(program))))
}

fn main() {
    println!("cargo::rerun-if-changed=router.ld");
    if variable("OPT_LEVEL") != "z" || variable("DEBUG") != "false" {
        return;
    }
    let no_unwinding = format!("-T{}/router.ld", variable("CARGO_MANIFEST_DIR"));
    let flags = [
        (no_unwinding.as_str(), false),
        ("-Wl,--no-eh-frame-hdr", false),
        ("-Wl,--icf=all", false),
        ("-Wl,-z,pack-relative-relocs", true),
    ];
    for (flag, _) in flags.into_iter().filter(|&(flag, must_run)| works(flag, must_run)) {
        println!("cargo::rustc-link-arg-bins={flag}");
    }
}
