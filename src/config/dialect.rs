//! The `[dialect.NAME]` tables: how a decision is spelled in a URI and in headers.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, problem};
use super::values::text_value;
use crate::route::{Dialect, HeaderPattern, HeaderTemplate, NumberForm, UriScheme, UserTemplate};

const MAX_HEADER_RULES: usize = 32;
const MAX_HEADER_TEMPLATE_BYTES: usize = 1024;

text_value!(RemovedHeader(HeaderPattern) = HeaderPattern::parse);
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
    headers: BTreeMap<String, Spanned<String>>,
    remove_headers: Vec<Spanned<RemovedHeader>>,
}

#[derive(Debug)]
pub struct Dialects(BTreeMap<String, Arc<Dialect>>);

impl Dialects {
    pub fn named(&self, name: &Spanned<String>) -> Result<Arc<Dialect>, Problem> {
        let dialect = self.0.get(name.get_ref()).cloned();
        dialect.ok_or_else(|| problem(name, format!("there is no [dialect.{}]", name.get_ref())))
    }
}

pub fn compile(tables: BTreeMap<String, DialectKeys>) -> Result<Dialects, Problem> {
    // Made now, or a worker would make it for its first call.
    let standard = Dialect::standard();
    let named = |(name, keys)| Ok((name, Arc::new(dialect(keys, standard.clone())?)));
    tables.into_iter().map(named).collect::<Result<_, _>>().map(Dialects)
}

fn dialect(keys: DialectKeys, standard: Dialect) -> Result<Dialect, Problem> {
    let too_many =
        format!("a dialect has at most {MAX_HEADER_RULES} `headers`, and as many `remove_headers`");
    if let Some(surplus) = keys.remove_headers.get(MAX_HEADER_RULES) {
        return Err(problem(surplus, too_many));
    }
    let header = |(at, (name, value)): (usize, (&String, &Spanned<String>))| match value.get_ref() {
        _ if at >= MAX_HEADER_RULES => Err(problem(value, too_many.clone())),
        text if text.len() > MAX_HEADER_TEMPLATE_BYTES => {
            Err(problem(value, format!("a header's value is at most {MAX_HEADER_TEMPLATE_BYTES} bytes")))
        }
        text => HeaderTemplate::parse(name, text).map_err(|reason| problem(value, reason)),
    };
    Ok(Dialect {
        headers: keys.headers.iter().enumerate().map(header).collect::<Result<_, _>>()?,
        removed_headers: keys.remove_headers.into_iter().map(|pattern| pattern.into_inner().0).collect(),
        ported: keys.ported.map_or(standard.ported, |template| template.0),
        refuses_not_ported: keys.not_ported.as_ref().is_some_and(|template| template.0.is_none()),
        not_ported: keys.not_ported.and_then(|template| template.0).unwrap_or(standard.not_ported),
        number_form: keys.number_form,
        rn_form: keys.rn_form.unwrap_or(standard.rn_form),
        scheme: keys.scheme,
        keep_params: keys.keep_params.unwrap_or(standard.keep_params),
    })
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
