//! The catalog in PostgreSQL, which a fleet shares. Documents that hold a secret are sealed.

mod connection;
mod schema;

use futures_util::TryStreamExt;
use tokio_postgres::GenericClient;
use tokio_postgres::types::Type;

use self::connection::{Connection, QUICK, SLOW};
use super::document::Contents;
use super::seal::Seal;
use super::store::{self, Duty, Edit, LEASE, Sheet, Store};
use crate::config::DatabaseSettings;
use crate::model::{Result, S3Error, random_bytes};

const PUT_SHEET: &str =
    "INSERT INTO bucketgate_usage VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET sheet = $2";

pub struct Database {
    connection: Connection,
    seal: Seal,
    /// This process, among the others.
    name: String,
}

fn holds_secret(name: &str) -> bool {
    ["keys/", "secrets/", "subscriptions/"].iter().any(|kind| name.starts_with(kind))
}

fn wrong_key() -> S3Error {
    S3Error::internal(
        "the database's secrets were sealed with another sealing key; it is database.sealing_key, or else the first account's secret_key",
    )
}

impl Database {
    /// Blocks.
    pub fn open(settings: &DatabaseSettings) -> Result<Self> {
        let seal = Seal::new("catalog", &settings.sealing_key);
        let database =
            Self { connection: Connection::new(settings)?, seal, name: hex::encode(random_bytes::<12>()?) };
        let check = database.seal.close(b"")?;
        database.connection.call(SLOW, async |client| {
            schema::migrate(client).await?;
            client
                .execute(
                    "UPDATE bucketgate_state SET sealing_check = $1 WHERE sealing_check IS NULL",
                    &[&check],
                )
                .await?;
            let stored = client.query_one("SELECT sealing_check FROM bucketgate_state", &[]).await?;
            database.seal.open(stored.try_get(0)?).map(drop).ok_or_else(wrong_key)
        })?;
        Ok(database)
    }

    /// Ends when another gateway may have changed something.
    pub async fn news(&self) {
        self.connection.news.notified().await;
    }

    /// The generation is read in the same statement, so the two agree.
    async fn read(&self, client: &impl GenericClient, known: Option<&Contents>) -> Result<Contents> {
        let mut contents = Contents::default();
        let all =
            "SELECT generation, name, body FROM bucketgate_state LEFT JOIN bucketgate_documents ON true";
        for row in client.query(all, &[]).await? {
            contents.generation = row.try_get(0)?;
            let (Some(name), Some(mut text)): (Option<String>, Option<String>) =
                (row.try_get(1)?, row.try_get(2)?)
            else {
                continue;
            };
            if holds_secret(&name) {
                text = String::from_utf8_lossy(&self.seal.open(&text).ok_or_else(wrong_key)?).into_owned();
            }
            let document = store::document(&name, text, known).map_err(|cause| {
                S3Error::internal(format_args!("the database's document {name}: {cause}"))
            })?;
            contents.documents.insert(name, document);
        }
        Ok(contents)
    }

    /// Tells the other gateways to drop something from their caches. It is kept for an hour. Blocks.
    pub fn send_invalidation(&self, body: &str) -> Result<()> {
        // The lock on the one row of state makes the ids commit in order, and without gaps.
        let send = "WITH next AS (UPDATE bucketgate_state SET invalidations = invalidations + 1 RETURNING invalidations AS id),
                         old AS (DELETE FROM bucketgate_invalidations WHERE sent < now() - interval '1 hour'
                                 AND id < (SELECT min(id) + 100 FROM bucketgate_invalidations))
                    INSERT INTO bucketgate_invalidations (id, origin, body) SELECT id, $1, $2 FROM next
                    RETURNING pg_notify('bucketgate', '')";
        self.connection
            .call(QUICK, async |client| Ok(client.execute(send, &[&self.name, &body]).await.map(drop)?))
    }

    /// What the others have sent since the id `after`, or `None` if some of it is lost, and the id to go on from. Blocks.
    pub fn invalidations(&self, after: Option<i64>) -> Result<(Option<Vec<String>>, i64)> {
        let since = "SELECT invalidations, id, CASE WHEN origin <> $2 THEN body END FROM bucketgate_state
                     LEFT JOIN bucketgate_invalidations ON id > $1 ORDER BY id LIMIT 100";
        self.connection.call(QUICK, async |client| {
            let rows = client.query_typed(since, &[(&after, Type::INT8), (&self.name, Type::TEXT)]).await?;
            let newest: i64 = rows.first().map_or(Ok(0), |row| row.try_get(0))?;
            let (mut last, mut bodies) = (after.unwrap_or(newest), Vec::new());
            for row in rows.iter().filter(|_| after.is_some_and(|after| after != newest)) {
                if row.try_get::<_, Option<i64>>(1)? != Some(last + 1) {
                    return Ok((None, newest));
                }
                last += 1;
                bodies.extend(row.try_get::<_, Option<String>>(2)?);
            }
            if last < newest {
                self.connection.news.notify_one();
            }
            Ok((Some(bodies), last))
        })
    }
}

impl Store for Database {
    fn load(&self, known: Option<&Contents>) -> Result<Option<Contents>> {
        let ask = "SELECT generation FROM bucketgate_state";
        let generation = self.connection.call(QUICK, async |client| {
            Ok(client
                .query_typed(ask, &[])
                .await?
                .first()
                .map(|row| row.try_get::<_, String>(0))
                .transpose()?)
        })?;
        if known.is_some_and(|known| generation.as_ref() == Some(&known.generation)) {
            return Ok(None);
        }
        self.connection.call(SLOW, async |client| self.read(client, known).await.map(Some))
    }

    fn change(&self, known: &Contents, edit: &mut dyn FnMut(Option<Contents>) -> Result<Edit>) -> Result<()> {
        self.connection.call(SLOW, async |client| {
            let transaction =
                tokio::time::timeout(QUICK, client.transaction()).await.map_err(connection::away)??;
            let held =
                transaction.query_one("SELECT generation FROM bucketgate_state FOR UPDATE", &[]).await?;
            let stale = held.try_get::<_, &str>(0)? != known.generation;
            let Edit { contents, names, ledger } =
                edit(if stale { Some(self.read(&transaction, Some(known)).await?) } else { None })?;
            for name in &names {
                transaction.execute("DELETE FROM bucketgate_documents WHERE name = $1", &[name]).await?;
                if let Some(document) = contents.documents.get(name) {
                    let body = if holds_secret(name) {
                        self.seal.close(document.text.as_bytes())?
                    } else {
                        document.text.to_string()
                    };
                    transaction
                        .execute("INSERT INTO bucketgate_documents VALUES ($1, $2)", &[name, &body])
                        .await?;
                }
            }
            if let Some(sheets) = &ledger {
                transaction.execute("DELETE FROM bucketgate_usage", &[]).await?;
                for (name, text) in sheets {
                    transaction.execute(PUT_SHEET, &[name, text]).await?;
                }
            }
            let announce =
                "UPDATE bucketgate_state SET generation = $1 RETURNING pg_notify('bucketgate', '')";
            transaction.execute(announce, &[&contents.generation]).await?;
            Ok(transaction.commit().await?)
        })
    }

    fn put_sheet(&self, (name, text): &Sheet) -> Result<()> {
        self.connection
            .call(QUICK, async |client| Ok(client.execute(PUT_SHEET, &[name, text]).await.map(drop)?))
    }

    fn sheets(&self, visit: &mut dyn FnMut(Sheet) -> Result<(), String>) -> Result<()> {
        self.connection.call(SLOW, async |client| {
            let rows =
                client.query_raw("SELECT name, sheet FROM bucketgate_usage ORDER BY name", [""; 0]).await?;
            let mut rows = std::pin::pin!(rows);
            while let Some(row) = rows.try_next().await? {
                let name: String = row.try_get(0)?;
                visit((name.clone(), row.try_get(1)?)).map_err(|cause| {
                    S3Error::internal(format_args!("the database's usage sheet {name}: {cause}"))
                })?;
            }
            Ok(())
        })
    }

    fn claim(&self, duty: Duty) -> Result<bool> {
        let claim = "INSERT INTO bucketgate_leases AS held VALUES ($1, $2, now() + make_interval(secs => $3))
                     ON CONFLICT (name) DO UPDATE SET holder = $2, expires = excluded.expires
                     WHERE held.holder = $2 OR held.expires < now()";
        self.connection.call(QUICK, async |client| {
            Ok(client.execute(claim, &[&duty.name(), &self.name, &LEASE.as_secs_f64()]).await? == 1)
        })
    }

    fn release(&self, duty: Duty) {
        let release = "DELETE FROM bucketgate_leases WHERE name = $1 AND holder = $2";
        // One that cannot be released runs out.
        let _ = self
            .connection
            .call(QUICK, async |client| Ok(client.execute(release, &[&duty.name(), &self.name]).await?));
    }
}
