//! The binary under test, running on a directory of its own.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::client::{ACCESS_KEY, SECRET_KEY};

pub struct Gateway {
    pub address: SocketAddr,
    process: Child,
    home: TempDir,
}

impl Gateway {
    pub fn start(metadata: &str) -> Self {
        // Under target/, because /tmp is often a tmpfs, which before Linux 6.6 has no user xattrs.
        let home = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let (config, log) = (home.path().join("gateway.toml"), home.path().join("log"));
        let text = format!(
            r#"
            listen = "{address}"
            state = "state"

            [[accounts]]
            name = "model"
            id = "111111111111"
            access_key = "{ACCESS_KEY}"
            secret_key = "{SECRET_KEY}"

            [backends.disk]
            type = "posix"
            root = "root"
            durability = "fast"
            metadata = "{metadata}"
            "#
        );
        fs::write(&config, text).unwrap();
        fs::create_dir(home.path().join("root")).unwrap();
        let process = Command::new(env!("CARGO_BIN_EXE_bucketgate"))
            .args(["serve", "--config"])
            .arg(&config)
            .stdout(Stdio::null())
            .stderr(File::create(&log).unwrap())
            .spawn()
            .unwrap();

        let mut gateway = Self { address, process, home };
        let deadline = Instant::now() + Duration::from_secs(30);
        while TcpStream::connect(address).is_err() {
            let starting = gateway.process.try_wait().unwrap().is_none() && Instant::now() < deadline;
            assert!(starting, "the gateway did not start: {}", fs::read_to_string(&log).unwrap());
            sleep(Duration::from_millis(20));
        }
        gateway
    }

    /// Makes an empty bucket the way an admin does, as a directory in the root.
    pub fn new_bucket(&self) -> TempDir {
        let name = format!("trial-{:016x}", fastrand::u64(..));
        tempfile::Builder::new()
            .prefix(&name)
            .rand_bytes(0)
            .tempdir_in(self.home.path().join("root"))
            .unwrap()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
