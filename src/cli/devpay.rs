//! `bucketgate devpay`

use std::collections::HashMap;

use serde_json::json;

use super::identity::{Arguments, random_account_id};
use super::usage::{self, Format};
use super::{Failure, Outcome, say};
use crate::catalog::Change;
use crate::catalog::devpay::{PRODUCT_TOKEN, Product, ProductKind, Subscription, USER_TOKEN, new_token};
use crate::config::{Price, Prices};
use crate::model::identity::{AccountId, KeyPair, check_name};
use crate::model::time::Timestamp;
use crate::record::ledger::{self, Totals};

/// The user tokens that a subscription keeps. One more displaces the oldest.
const MAX_ACTIVATIONS: usize = 20;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Register a product with its prices, and print its token
    Register(Registration),
    /// Subscribe a customer or activate another installation, and print the user token
    Subscribe { product: String, customer: String },
    /// End a subscription; its data stays, out of reach until the customer subscribes again
    Cancel { product: String, customer: String },
    /// List the products and their subscriptions
    List,
    /// Print what each customer owes for a month
    Statement {
        /// Such as 2026-01, in UTC [default: this month]
        #[arg(long, value_parser = super::time)]
        month: Option<Timestamp>,
        /// Only this customer
        #[arg(long)]
        customer: Option<String>,
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
}

#[derive(clap::Args)]
pub struct Registration {
    product: String,
    /// The account that sells it
    #[arg(long, value_name = "ACCOUNT")]
    seller: String,
    #[arg(long, value_enum, default_value = "web")]
    kind: ProductKind,
    #[arg(long, default_value = "USD")]
    currency: String,
    /// Charged in the month of a customer's first subscription
    #[arg(long, value_name = "PRICE", default_value = "0", value_parser = price)]
    one_time: Price,
    /// Charged whole for each month in which a subscription was active
    #[arg(long, value_name = "PRICE", default_value = "0", value_parser = price)]
    monthly: Price,
    #[arg(long, value_name = "PRICE", default_value = "0", value_parser = price)]
    per_1000_reads: Price,
    #[arg(long, value_name = "PRICE", default_value = "0", value_parser = price)]
    per_1000_writes: Price,
    #[arg(long, value_name = "PRICE", default_value = "0", value_parser = price)]
    per_gib_in: Price,
    #[arg(long, value_name = "PRICE", default_value = "0", value_parser = price)]
    per_gib_out: Price,
}

fn price(text: &str) -> Result<Price, &'static str> {
    text.parse::<f64>().map_err(|_| "a price is a number")?.try_into()
}

pub fn run(arguments: Arguments<Command>) -> Outcome {
    let editor = arguments.editor()?;
    if !editor.config.devpay {
        return Err("DevPay is off; set enabled = true under [devpay]".into());
    }
    let catalog = editor.catalog.snapshot();
    let market = &catalog.directory.market;
    match arguments.command {
        Command::Register(Registration {
            product: name,
            seller,
            kind,
            currency,
            one_time,
            monthly,
            per_1000_reads,
            per_1000_writes,
            per_gib_in,
            per_gib_out,
        }) => {
            check_name(&name).map_err(Failure::WrongCall)?;
            let (shown, token) = new_token(PRODUCT_TOKEN)?;
            let prices =
                Prices { currency: Some(currency), per_1000_reads, per_1000_writes, per_gib_in, per_gib_out };
            editor.apply(move |catalog, _| {
                let root = catalog.directory.identity(&seller).filter(|identity| identity.who().is_root);
                let seller = root.ok_or_else(|| format!("there is no account `{seller}`"))?.account.id;
                match catalog.directory.market.products.contains_key(&name) {
                    true => Err(format!("the product `{name}` exists already")),
                    false => Ok(vec![Change::product(Product {
                        name,
                        seller,
                        kind,
                        token,
                        prices,
                        monthly,
                        one_time,
                    })]),
                }
            })?;
            say(format_args!("PRODUCT_TOKEN={shown}"))
        }
        Command::Subscribe { product, customer } => {
            check_name(&customer).map_err(Failure::WrongCall)?;
            let kind =
                market.products.get(&product).ok_or_else(|| format!("there is no product `{product}`"))?.kind;
            let ((shown, token), id) = (new_token(USER_TOKEN)?, random_account_id()?);
            let key = (kind == ProductKind::Desktop).then(|| KeyPair::generate("AKIA")).transpose()?;
            let activation = (token, key.clone());
            editor.apply(move |catalog, _| {
                let known = catalog.directory.market.subscription(&product, &customer).cloned();
                let mut subscription = known.unwrap_or(Subscription {
                    product,
                    customer,
                    id,
                    periods: Vec::new(),
                    activations: Vec::new(),
                });
                if !subscription.is_active() {
                    subscription.periods.push((Timestamp::now(), None));
                    subscription.activations.clear();
                }
                subscription.activations.push(activation);
                subscription
                    .activations
                    .drain(..subscription.activations.len().saturating_sub(MAX_ACTIVATIONS));
                Ok(vec![Change::subscription(subscription)])
            })?;
            say(format_args!("USER_TOKEN={shown}"))?;
            key.iter().try_for_each(|key| {
                say(format_args!(
                    "AWS_ACCESS_KEY_ID={}\nAWS_SECRET_ACCESS_KEY={}",
                    key.access_key,
                    key.secret_key.expose()
                ))
            })
        }
        Command::Cancel { product, customer } => editor.apply(move |catalog, _| {
            let active =
                catalog.directory.market.subscription(&product, &customer).filter(|known| known.is_active());
            let mut subscription =
                active.ok_or_else(|| format!("`{customer}` does not subscribe to `{product}`"))?.clone();
            subscription.periods.last_mut().into_iter().for_each(|(_, end)| *end = Some(Timestamp::now()));
            Ok(vec![Change::subscription(subscription)])
        }),
        Command::List => {
            let products = market.products.values().map(|product| {
                vec![
                    product.name.clone(),
                    String::new(),
                    format!("{:?}", product.kind).to_lowercase(),
                    String::new(),
                ]
            });
            let subscriptions = market.subscriptions.iter().map(|(each, account)| {
                vec![
                    each.product.clone(),
                    each.customer.clone(),
                    if each.is_active() { "active" } else { "cancelled" }.into(),
                    account.canonical_id.clone(),
                ]
            });
            let mut rows: Vec<_> = products.chain(subscriptions).collect();
            rows.sort();
            super::say_table(&["product", "customer", "state", "canonical_id"], rows)
        }
        Command::Statement { month, customer, format } => {
            statement(&editor.catalog, month.unwrap_or_else(Timestamp::now), customer, format)
        }
    }
}

fn statement(
    catalog: &crate::catalog::Catalog,
    within: Timestamp,
    only: Option<String>,
    format: Format,
) -> Outcome {
    let (snapshot, month_of) = (catalog.snapshot(), |time: Timestamp| time.strftime("%Y-%m").to_string());
    let (market, month) = (&snapshot.directory.market, month_of(within));
    let mut used: HashMap<AccountId, HashMap<String, Totals>> = HashMap::new();
    ledger::read(&*catalog.store, |sheet| {
        for entry in sheet.entries.into_iter().filter(|_| month_of(sheet.hour) == month) {
            *used.entry(entry.payer).or_default().entry(entry.operation).or_default() += entry.totals;
        }
    })?;
    let mut subscriptions: Vec<_> = market
        .subscriptions
        .iter()
        .map(|(each, _)| each)
        .filter(|each| only.as_ref().is_none_or(|name| *name == each.customer))
        .collect();
    subscriptions.sort_by_key(|each| (&each.customer, &each.product));
    let rows = subscriptions.into_iter().filter_map(|each| {
        let product = market.products.get(&each.product)?;
        each.periods
            .iter()
            .find(|(start, end)| month_of(*start) <= month && end.is_none_or(|end| month_of(end) >= month))?;
        let (mut sum, mut metered) = (Totals::default(), 0.0);
        for (operation, totals) in used.get(&each.id).into_iter().flatten() {
            sum += *totals;
            metered += usage::cost(&product.prices, operation, *totals);
        }
        let one_time = if month_of(each.periods.first()?.0) == month { product.one_time.0 } else { 0.0 };
        let charges = [metered, product.monthly.0, one_time, metered + product.monthly.0 + one_time];
        let names = [&month, &each.customer, &each.product].map(|name| json!(name));
        let counts = [sum.requests, sum.bytes_in, sum.bytes_out].map(|count| json!(count));
        Some(
            names
                .into_iter()
                .chain(counts)
                .chain(charges.map(|charge| json!(charge)))
                .chain([json!(product.prices.currency)])
                .collect(),
        )
    });
    usage::print(
        format,
        &[
            "month",
            "customer",
            "product",
            "requests",
            "bytes_in",
            "bytes_out",
            "metered",
            "monthly",
            "one_time",
            "total",
            "currency",
        ],
        rows,
    )
}
