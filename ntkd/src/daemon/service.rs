//! The daemon's side of a service: its settings, its files, and the operator's questions. The kernel's actor is that
//! side for routing prefixes and for lanes.

use std::{any::Any, pin::Pin, rc::Rc};

use anyhow::{Context, Result};
use ntkd_problems::Problem;
use qspn_core::wire::overlay::ServiceNumber;
use qspn_hier::Address;
use qspn_identity::driver::ServiceData;

use crate::{
    settings::{NO_NAMES, Settings},
    view::{NamesView, ResolutionView},
};

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

pub trait Service: Any {
    fn number(&self) -> ServiceNumber;

    /// Takes what its side in the system has for it.
    fn handle(&self, output: ServiceData);

    /// Gives what it has found changed, other than the settings themselves.
    fn reload<'a>(&'a self, _: &'a Settings) -> Pending<'a, Option<&'static str>> {
        Box::pin(async { None })
    }

    fn problems(&self) -> Vec<Problem> {
        Vec::new()
    }

    fn directory(&self) -> Option<&dyn Directory> {
        None
    }
}

/// Tells names, for the commands that show or take them.
pub trait Directory {
    /// Looks up a name or an IP address as an operator has written it.
    fn resolve<'a>(&'a self, text: &'a str) -> Pending<'a, Result<ResolutionView>>;

    fn view(&self) -> Pending<'_, Result<NamesView>>;

    /// The names that are known for some routers. It does not wait for the others, but asks them for the next call.
    fn known(&self, routers: Vec<Address>) -> Pending<'_, Vec<(Address, String)>>;
}

#[derive(Clone, Default)]
pub struct Services(Rc<[Rc<dyn Service>]>);

impl Services {
    pub(super) fn new(list: Vec<Rc<dyn Service>>) -> Self {
        Self(list.into())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rc<dyn Service>> {
        self.0.iter()
    }

    pub fn directory(&self) -> Result<&dyn Directory> {
        self.iter().find_map(|service| service.directory()).context(NO_NAMES)
    }
}
