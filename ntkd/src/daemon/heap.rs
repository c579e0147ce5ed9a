//! Keeps glibc's heap small. Unless it is asked, it gives each thread a heap of its own, and keeps what is freed.

use std::{sync::Arc, time::Duration};

use tokio::sync::Notify;

/// By then the frames of a burst are no longer kept for repairs.
const TRIM_DELAY: Duration = Duration::from_secs(8);

/// Our threads seldom work at once, so they lose nothing by one lock, and fill each other's gaps.
pub fn share_between_threads() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code, reason = "no safe wrapper has mallopt")]
    // SAFETY: it only sets a number, which the allocator reads when a thread first allocates.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}

/// Trims a while after each notification, so that an idle daemon is not woken for it.
pub(super) async fn trim_after(work: Arc<Notify>) {
    loop {
        work.notified().await;
        tokio::time::sleep(TRIM_DELAY).await;
        #[cfg(target_env = "gnu")]
        #[expect(unsafe_code, reason = "no safe wrapper has malloc_trim")]
        // SAFETY: it takes the allocator's own locks, and releases only pages that hold no allocation.
        unsafe {
            libc::malloc_trim(0)
        };
    }
}
