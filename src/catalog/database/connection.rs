//! The one connection to PostgreSQL: made on demand, bounded in time, and dropped at any fault.

use std::error::Error;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_postgres::config::SslMode;
use tokio_postgres::{AsyncMessage, Client};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::config::{DatabaseSettings, read_text};
use crate::model::{Code, Result, S3Error};

/// How long the database has for a small call, connecting included.
pub const QUICK: Duration = Duration::from_secs(4);
/// How long it has for one that moves the whole catalog or ledger.
pub const SLOW: Duration = Duration::from_secs(60);
/// A gateway that falls silent must not keep the others from changing anything.
const SESSION: &str = "SET idle_in_transaction_session_timeout = '10s'; LISTEN bucketgate";

/// Commands and gateways alike call from threads that may block, so the driver has a thread of its own.
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("database").enable_all().build()
});

pub fn away(cause: impl std::fmt::Display) -> S3Error {
    Code::ServiceUnavailable
        .with("The gateway's database is not answering. Try again.")
        .because(format_args!("the database: {cause}"))
}

impl From<tokio_postgres::Error> for S3Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
        away(causes.map(ToString::to_string).collect::<Vec<_>>().join(": "))
    }
}

pub struct Connection {
    config: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    /// With the task that moves its bytes.
    open: Mutex<Option<(Client, JoinSet<()>)>>,
    /// Told of each notification, and whenever some may have been missed.
    pub news: Arc<Notify>,
}

impl Connection {
    pub fn new(settings: &DatabaseSettings) -> Result<Self> {
        let mut roots = rustls::RootCertStore::empty();
        if let Some(file) = &settings.ca_file {
            let text = read_text(file).map_err(S3Error::internal)?;
            if roots.add_parsable_certificates(CertificateDer::pem_slice_iter(text.as_bytes()).flatten()).0
                == 0
            {
                return Err(S3Error::internal(format_args!(
                    "{}: this is not a PEM file of certificates",
                    file.display()
                )));
            }
        } else if settings.connection.get_ssl_mode() != SslMode::Disable {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let tls = rustls::ClientConfig::builder_with_provider(crate::outbound::cryptography());
        let tls = tls.with_safe_default_protocol_versions().map_err(S3Error::internal)?;
        let tls = MakeRustlsConnect::new(tls.with_root_certificates(roots).with_no_client_auth());
        Ok(Self { config: settings.connection.clone(), tls, open: Mutex::default(), news: Arc::default() })
    }

    async fn connect(&self) -> Result<(Client, JoinSet<()>)> {
        let (client, mut connection) = self.config.connect(self.tls.clone()).await?;
        let (mut task, news) = (JoinSet::new(), self.news.clone());
        task.spawn(async move {
            while let Some(Ok(message)) =
                std::future::poll_fn(|context| connection.poll_message(context)).await
            {
                if let AsyncMessage::Notification(_) = message {
                    news.notify_one();
                }
            }
            news.notify_one();
        });
        client.batch_execute(SESSION).await?;
        self.news.notify_one();
        Ok((client, task))
    }

    /// Blocks.
    pub fn call<T>(&self, patience: Duration, job: impl AsyncFnOnce(&mut Client) -> Result<T>) -> Result<T> {
        let late = || away("it did not answer in time");
        let mut slot = self.open.try_lock_for(QUICK).ok_or_else(late)?;
        RUNTIME.as_ref().map_err(S3Error::internal)?.block_on(async {
            let mut open = match slot.take().filter(|(client, _)| !client.is_closed()) {
                Some(open) => open,
                None => tokio::time::timeout(QUICK, self.connect()).await.map_err(|_| late())??,
            };
            let outcome = tokio::time::timeout(patience, job(&mut open.0)).await.map_err(|_| late())?;
            if !outcome.as_ref().is_err_and(|error| error.code() == Code::ServiceUnavailable) {
                *slot = Some(open);
            }
            outcome
        })
    }
}
