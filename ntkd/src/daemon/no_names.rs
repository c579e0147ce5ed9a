//! Stands in for `names` in a build without them. Such a router takes no part, and tells its neighbours so.

use std::rc::Rc;

use anyhow::{Result, bail};
use qspn_hier::Address;
use qspn_identity::{Notice, System};

use super::{clock::Clock, mailbox::Mailbox, store::StateFolder};
use crate::{
    settings::{NO_NAMES, Naming},
    view::{NamesView, ResolutionView},
};

pub struct Names;

impl Names {
    pub(super) fn start(_: Mailbox<System>, _: Clock, _: &Naming, _: &mut StateFolder) -> Rc<Self> {
        Rc::new(Self)
    }

    pub(super) async fn reload(&self, _: Naming) -> bool {
        false
    }

    pub(super) fn take_notice(&self, notice: Notice) -> Option<Notice> {
        Some(notice)
    }

    pub async fn resolve(&self, _: &str) -> Result<ResolutionView> {
        bail!(NO_NAMES)
    }

    pub async fn view(&self) -> Result<NamesView> {
        bail!(NO_NAMES)
    }

    pub async fn known(&self, _: Vec<Address>) -> Vec<(Address, String)> {
        Vec::new()
    }

    pub fn troubles(&self) -> Vec<String> {
        Vec::new()
    }
}
