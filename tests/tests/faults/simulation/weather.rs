//! Which faults are striking at the moment.

use bufpool::sim::{Fault, SECTOR_BYTES};

use super::world::World;

pub const FAULTS: [(Fault, &str); 6] = [
    (Fault::Read, "read error"),
    (Fault::Write, "write error"),
    (Fault::Sync, "sync error"),
    (Fault::Resize, "resize error"),
    (Fault::ShortTransfer, "short transfer"),
    (Fault::MisdirectedWrite, "misdirected write"),
];

impl World<'_> {
    pub fn calm(&mut self) {
        self.disk.clear_faults();
        self.witness().log_failure_rate = 0.0;
        self.is_cramped = false;
    }

    /// Turns on a few kinds of fault at a time, so that no kind always hides behind another.
    pub fn change_weather(&mut self) {
        self.calm();
        for (fault, _) in FAULTS {
            let rates: &[f64] = match fault {
                Fault::MisdirectedWrite if !self.misdirects => continue,
                Fault::MisdirectedWrite | Fault::Sync => &[0.02, 0.1],
                _ => &[0.03, 0.2, 0.5, 1.0],
            };
            if self.random.u8(..4) == 0 {
                let rate = self.pick(rates);
                self.trace(format_args!("{fault:?} at {rate}"));
                self.disk.set_fault_rate(fault, rate);
            }
        }
        if self.random.u8(..5) == 0 {
            let rate = self.pick(&[0.1, 0.5, 1.0]);
            self.witness().log_failure_rate = rate;
        }
        if self.random.u8(..6) == 0 {
            let room = self
                .random
                .u64(..4 * self.page_size as u64 + SECTOR_BYTES as u64);
            self.disk
                .set_capacity_bytes(Some(self.disk.used_bytes() + room));
            (self.is_cramped, self.was_cramped) = (true, true);
        }
        if self.random.u8(..6) == 0 {
            self.disk.power_cut_after(self.random.u64(..60));
        }
    }

    /// Grows with every fault that may make a call fail.
    pub fn failures(&self) -> u64 {
        let loud = [Fault::Read, Fault::Write, Fault::Sync, Fault::Resize];
        let on_disk: u64 = loud.map(|fault| self.disk.fault_count(fault)).iter().sum();
        on_disk + self.disk.power_cuts() + self.witness().log_failures
    }
}
