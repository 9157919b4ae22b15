//! libFuzzer's entry to the target that `FUZZ_TARGET` names. `fuzz/run` builds and runs it.
#![no_main]

use std::sync::LazyLock;

/// Without a name it lists the targets. With one it first writes that target's seeds to `FUZZ_CORPUS`.
static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let Some((_, target, seeds)) = bucketgate::TARGETS.iter().find(|(name, ..)| *name == wanted) else {
        bucketgate::TARGETS.iter().for_each(|(name, ..)| println!("{name}"));
        std::process::exit(0);
    };
    for (number, seed) in seeds.iter().enumerate() {
        if let Ok(corpus) = std::env::var("FUZZ_CORPUS") {
            std::fs::write(format!("{corpus}/seed-{number}"), seed).expect("the corpus can be written");
        }
    }
    *target
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&TARGET); }, |input: &[u8]| TARGET(input));
