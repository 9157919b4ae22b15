//! The tables, and the steps that bring a database of any earlier release to them.

use tokio_postgres::Client;

use crate::model::{Result, S3Error};

/// A step is never changed once released. Its position, counted from 1, is its version.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE bucketgate_state (
        generation text NOT NULL,
        invalidations bigint NOT NULL,
        sealing_check text
    );
    INSERT INTO bucketgate_state VALUES ('', 0, NULL);
    CREATE TABLE bucketgate_documents (name text PRIMARY KEY, body text NOT NULL);
    CREATE TABLE bucketgate_usage (name text PRIMARY KEY, sheet text NOT NULL);
    CREATE TABLE bucketgate_leases (name text PRIMARY KEY, holder text NOT NULL, expires timestamptz NOT NULL);
    CREATE TABLE bucketgate_invalidations (
        id bigint PRIMARY KEY,
        origin text NOT NULL,
        sent timestamptz NOT NULL DEFAULT now(),
        body text NOT NULL
    );
"];

pub async fn migrate(client: &mut Client) -> Result<()> {
    let transaction = client.transaction().await?;
    // Gateways that start together take turns.
    transaction
        .batch_execute(
            "SELECT pg_advisory_xact_lock(7094701430931350), set_config('client_min_messages', 'warning', true);
             CREATE TABLE IF NOT EXISTS bucketgate_migrations (version integer PRIMARY KEY, applied timestamptz NOT NULL DEFAULT now())",
        )
        .await?;
    let found: i32 = transaction
        .query_one("SELECT coalesce(max(version), 0) FROM bucketgate_migrations", &[])
        .await?
        .try_get(0)?;
    let steps = MIGRATIONS.get(found as usize..).ok_or_else(|| {
        S3Error::internal(format_args!(
            "the database has schema version {found}, which is from a later release of bucketgate"
        ))
    })?;
    for (step, version) in steps.iter().zip(found + 1..) {
        transaction.batch_execute(step).await?;
        transaction.execute("INSERT INTO bucketgate_migrations (version) VALUES ($1)", &[&version]).await?;
    }
    Ok(transaction.commit().await?)
}
