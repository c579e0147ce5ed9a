//! Gives memory that the daemon no longer needs back to the system.

use std::{hint::black_box, mem::MaybeUninit, sync::Arc, time::Duration};

use nix::unistd::{SysconfVar, sysconf};
use tokio::sync::Notify;

/// The first is for a burst's buffers. After the second its frames are no longer kept for repairs either.
const TRIM_DELAYS: [Duration; 2] = [Duration::from_secs(8), Duration::from_secs(20)];
/// More than the command line's parser and the start take.
const START_STACK: usize = 96 << 10;

/// glibc gives each thread a heap of its own. Ours seldom work at once, so they can as well fill each other's gaps.
pub fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code, reason = "no safe wrapper has mallopt")]
    // SAFETY: it only sets a number, which the allocator reads when a thread first allocates.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}

/// glibc keeps freed memory unless it is asked. This asks a while after each notification, so that an idle daemon is
/// not woken for it.
pub(super) async fn trim_heap_after(work: Arc<Notify>) {
    loop {
        work.notified().await;
        for delay in TRIM_DELAYS {
            tokio::time::sleep(delay).await;
            #[cfg(target_env = "gnu")]
            #[expect(unsafe_code, reason = "no safe wrapper has malloc_trim")]
            // SAFETY: it takes the allocator's own locks, and releases only pages that hold no allocation.
            unsafe {
                libc::malloc_trim(0)
            };
        }
    }
}

/// Pages of the stack stay once they have been touched, and the start goes three times as deep as routing does.
/// This function's own frame lies over those pages.
#[inline(never)]
pub fn trim_stack() {
    let mut frame = MaybeUninit::<[u8; START_STACK]>::uninit();
    // Not rustix's page size, which panics before Linux 6.4 in a program that has file capabilities.
    let Ok(Some(page @ 1..)) = sysconf(SysconfVar::PAGE_SIZE) else { return };
    let (start, page) = (black_box(frame.as_mut_ptr()).cast::<u8>(), page as usize);
    let skipped = start.align_offset(page).min(START_STACK);
    #[expect(unsafe_code, reason = "no safe wrapper has madvise")]
    // SAFETY: the range is whole pages inside `frame`, which nothing reads.
    unsafe {
        libc::madvise(start.add(skipped).cast(), (START_STACK - skipped) / page * page, libc::MADV_DONTNEED)
    };
}
