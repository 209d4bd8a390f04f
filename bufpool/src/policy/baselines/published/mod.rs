//! The published policies, one to a file.

mod arc;
mod classic;
mod clock;
mod clock_sweep;
mod lfu;
mod lirs;
mod random;
mod s3fifo;
mod sieve;
mod two_q;
mod watt;
mod wtinylfu;

use super::Baseline;
use wtinylfu::WTinyLfu;

pub(super) const ALL: [Baseline; 13] = [
    Baseline {
        name: "clock",
        build: |_, _| Box::<clock::Clock>::default(),
    },
    Baseline {
        name: "lfu",
        build: |_, _| Box::<lfu::Lfu>::default(),
    },
    Baseline {
        name: "random",
        build: |_, policy| Box::new(random::Random::new(policy.seed)),
    },
    Baseline {
        name: "2q",
        build: |frames, _| sized::<two_q::TwoQ>(frames),
    },
    Baseline {
        name: "arc",
        build: |frames, _| sized::<arc::Arc>(frames),
    },
    Baseline {
        name: "lirs",
        build: |frames, _| sized::<lirs::Lirs>(frames),
    },
    Baseline {
        name: "sieve",
        build: |_, _| Box::<sieve::Sieve>::default(),
    },
    Baseline {
        name: "s3fifo",
        build: |frames, _| sized::<s3fifo::S3Fifo>(frames),
    },
    Baseline {
        name: "wtinylfu",
        build: |frames, _| Box::new(WTinyLfu::new(frames, false)),
    },
    Baseline {
        name: "wtinylfu-adaptive",
        build: |frames, _| Box::new(WTinyLfu::new(frames, true)),
    },
    Baseline {
        name: "clock-sweep",
        build: |_, _| Box::<clock_sweep::ClockSweep>::default(),
    },
    Baseline {
        name: "watt",
        build: |frames, policy| Box::new(watt::Watt::new(frames, policy)),
    },
    Baseline {
        name: "chameleon-classic",
        build: |frames, _| Box::new(classic::Classic::new(frames)),
    },
];

fn sized<P: super::Serial + Default + 'static>(frames: usize) -> Box<P> {
    let mut policy = Box::<P>::default();
    policy.resize(frames);
    policy
}
