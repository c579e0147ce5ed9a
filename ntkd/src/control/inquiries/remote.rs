//! `--at`: a command that another router answers.

use anyhow::{Context, Result, ensure};
use clap::Args;
use qspn_core::wire::overlay::Ip;
use qspn_report::{Ask, Topic, Whom};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::inquirer::Inquirer;
use crate::control::{
    query::{Query, ask, read, unwrap_answer},
    request::ControlRequest,
};

#[derive(Args)]
pub struct RemoteQuery {
    #[command(flatten)]
    pub query: Query,
    /// Ask another router, by its name, an address or its id
    #[arg(long, value_name = "ROUTER")]
    pub at: Option<String>,
}

impl RemoteQuery {
    pub fn ask(&self, request: &ControlRequest) -> Result<Value> {
        match &self.at {
            None => ask(&self.query.socket()?, request),
            Some(router) => Ok(ask_router(&mut Inquirer::connect(&self.query.socket()?)?, router, request)?.1),
        }
    }

    pub fn show<T: DeserializeOwned>(
        &self,
        request: impl Into<ControlRequest>,
        text: impl FnOnce(T) -> String,
    ) -> Result<()> {
        let view = self.ask(&request.into())?;
        self.query.print(&view, || read(&view).map(text))
    }
}

pub(super) fn ask_router(inquirer: &mut Inquirer, router: &str, request: &ControlRequest) -> Result<(Whom, Value)> {
    ensure!(!router.contains(['*', '/']), "{router:?} is not one router: give --at a name, an address or an id");
    let whom = Whom::Holder(Ip(inquirer.locate(router)?));
    let ask = Ask { whom: Some(whom.clone()), topic: Topic::COMMAND, argument: serde_json::to_vec(request)?.into() };
    let line = inquirer.ask(ask)?.1.with_context(|| format!("cannot ask {router}"))?;
    Ok((whom, unwrap_answer(&line).with_context(|| format!("{router} says"))?))
}
