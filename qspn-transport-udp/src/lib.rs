//! [`qspn_core::Transport`] over link-local UDP.
