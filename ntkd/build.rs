//! Has the linker shrink a build that is optimised for size, as the router profile is. A profile cannot pass it flags.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

fn succeeds(command: &mut Command) -> bool {
    command.output().is_ok_and(|output| output.status.success())
}

fn scratch(name: &str) -> PathBuf {
    Path::new(&variable("OUT_DIR")).join(name)
}

fn links_in_rust(flag: &str) -> bool {
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.arg(scratch("probe.rs")).arg("-o").arg(scratch("probe"));
    rustc.args(["--target", &variable("TARGET"), &format!("-Clink-arg={flag}")]);
    rustc.args(variable("CARGO_ENCODED_RUSTFLAGS").split('\x1f').filter(|flag| !flag.is_empty()));
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    fs::write(scratch("probe.rs"), "fn main() {}").is_ok() && succeeds(&mut rustc)
}

fn links_in_c(flag: &str) -> bool {
    let mut linker = Command::new(variable("RUSTC_LINKER"));
    linker.arg(scratch("probe.c")).arg("-o").arg(scratch("probe")).arg(flag);
    fs::write(scratch("probe.c"), "int main(void) { return 0; }").is_ok() && succeeds(&mut linker)
}

fn probe_runs() -> bool {
    variable("HOST") == variable("TARGET") && succeeds(&mut Command::new(scratch("probe")))
}

fn main() {
    println!("cargo::rerun-if-changed=router.ld");
    if variable("OPT_LEVEL") != "z" || variable("DEBUG") != "false" {
        return;
    }
    // Linkers and loaders differ, so each flag is tried on an empty program. Under -Zbuild-std the compiler alone has
    // no standard library for that, but the linker is then a C compiler.
    let links = if links_in_rust("-Wl,--gc-sections") { links_in_rust } else { links_in_c };
    let no_unwinding = format!("-T{}/router.ld", variable("CARGO_MANIFEST_DIR"));
    for (flag, must_run) in [
        (no_unwinding.as_str(), false),
        ("-Wl,--no-eh-frame-hdr", false),
        ("-Wl,--icf=all", false),
        ("-Wl,-z,pack-relative-relocs", true),
    ] {
        if links(flag) && (!must_run || probe_runs()) {
            println!("cargo::rustc-link-arg-bins={flag}");
        }
    }
}
