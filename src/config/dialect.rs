//! The `[dialect.NAME]` tables: how a decision is spelled in a URI.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, problem};
use super::values::text_value;
use crate::route::{Dialect, NumberForm, UriScheme, UserTemplate};

text_value!(PortedTemplate(UserTemplate) = UserTemplate::parse);
text_value!(NotPortedTemplate(Option<UserTemplate>) = parse_not_ported);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DialectKeys {
    ported: Option<PortedTemplate>,
    not_ported: Option<NotPortedTemplate>,
    number_form: Option<NumberForm>,
    rn_form: Option<NumberForm>,
    scheme: Option<UriScheme>,
    keep_params: Option<bool>,
}

#[derive(Debug)]
pub struct Dialects(BTreeMap<String, Arc<Dialect>>);

impl Dialects {
    pub fn named(&self, name: &Spanned<String>) -> Result<Arc<Dialect>, Problem> {
        let dialect = self.0.get(name.get_ref()).cloned();
        dialect.ok_or_else(|| problem(name, format!("there is no [dialect.{}]", name.get_ref())))
    }
}

pub fn compile(tables: BTreeMap<String, DialectKeys>) -> Dialects {
    Dialects(tables.into_iter().map(|(name, keys)| (name, Arc::new(dialect(keys)))).collect())
}

fn dialect(keys: DialectKeys) -> Dialect {
    let standard = Dialect::standard().clone();
    Dialect {
        ported: keys.ported.map_or(standard.ported, |template| template.0),
        refuses_not_ported: keys.not_ported.as_ref().is_some_and(|template| template.0.is_none()),
        not_ported: keys.not_ported.and_then(|template| template.0).unwrap_or(standard.not_ported),
        number_form: keys.number_form,
        rn_form: keys.rn_form.unwrap_or(standard.rn_form),
        scheme: keys.scheme,
        keep_params: keys.keep_params.unwrap_or(standard.keep_params),
    }
}

/// `None` stands for `404`.
fn parse_not_ported(text: &str) -> Result<Option<UserTemplate>, String> {
    match (text != "404").then(|| UserTemplate::parse(text)).transpose()? {
        Some(template) if template.has_rn() => {
            Err("there is no {rn} here; for an rn equal to the number write rn={number}".to_owned())
        }
        template => Ok(template),
    }
}
