//! The page. `site` serves it with what it asks for, and `page` makes its one file from `assets`.

mod hosts;
mod page;
mod site;
mod survey;

pub(super) use self::{page::file, site::Web};
