//! Compares the real binary with a `BTreeMap`, under random requests and random changes made on disk.
//!
//! The seed is fixed, so a failure repeats. `PROPTEST_RNG_SEED` and `PROPTEST_CASES` search further.

mod answers;
mod client;
mod gateway;
mod reference;
mod steps;
mod trial;

use proptest::collection::vec;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use gateway::Gateway;
use trial::Trial;

fn compare_with_the_model(metadata: &str) {
    let mut config = Config { failure_persistence: None, max_shrink_time: 60_000, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(20_060_301);
    }
    let gateway = Gateway::start(metadata);
    let outcome = TestRunner::new(config).run(&vec(steps::step(), 1..50), |steps| {
        let mut trial = Trial::new(&gateway);
        steps.iter().try_for_each(|step| trial.take(step))?;
        trial.finish()
    });
    if let Err(failure) = outcome {
        panic!("{failure}");
    }
}

#[test]
fn a_bucket_behaves_as_a_sorted_map_with_records_in_xattrs() {
    compare_with_the_model("xattr");
}

#[test]
fn a_bucket_behaves_as_a_sorted_map_with_records_in_sidecars() {
    compare_with_the_model("sidecar");
}
