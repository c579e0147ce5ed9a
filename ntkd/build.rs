//! Has the linker shrink a build that is optimised for size, as the router profile is. A profile cannot pass it flags.

use std::{env, path::Path};

fn main() {
    println!("cargo::rerun-if-changed=router.ld");
    if env::var("OPT_LEVEL").is_ok_and(|level| level == "z") && env::var("DEBUG").is_ok_and(|debug| debug == "false") {
        println!("cargo::rustc-link-arg-bins=-T{}", Path::new(env!("CARGO_MANIFEST_DIR")).join("router.ld").display());
        println!("cargo::rustc-link-arg-bins=-Wl,--no-eh-frame-hdr");
    }
}
