//! Ends the daemon at any panic, so that its service manager starts it again.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    panic, process,
};

use super::finish;

/// In a build that unwinds, a panic would end only its own actor or thread, and leave a daemon that half works. And
/// the usual hook would wait for a stalled reader of the log.
pub fn abort_on_panic() {
    panic::set_hook(Box::new(|panic| {
        let backtrace = Backtrace::capture();
        let is_wanted = backtrace.status() == BacktraceStatus::Captured;
        finish(Some(if is_wanted { format!("ntkd {panic}\n{backtrace}") } else { format!("ntkd {panic}\n") }));
        process::abort();
    }));
}

#[cfg(test)]
mod tests {
    use std::{env, os::unix::process::ExitStatusExt, process::Command, thread};

    use rustix::process::{DumpableBehavior, set_dumpable_behavior};

    use super::*;

    /// Tests are built to unwind. This one starts itself again, to have a process to lose.
    #[test]
    fn a_panic_in_a_task_ends_a_build_that_unwinds() {
        if env::var_os("PANICKING_CHILD").is_some() {
            set_dumpable_behavior(DumpableBehavior::NotDumpable).unwrap();
            abort_on_panic();
            let task = async { actix_rt::spawn(async { panic!("an actor's fault") }).await };
            return drop(actix_rt::System::new().block_on(task));
        }
        let mut child = Command::new(env::current_exe().unwrap());
        let output = child.arg(thread::current().name().unwrap()).env("PANICKING_CHILD", "1").output().unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
        assert!(String::from_utf8_lossy(&output.stderr).contains("an actor's fault"));
    }
}
