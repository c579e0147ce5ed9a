//! [`qspn_core::Transport`] over Ethernet frames.
