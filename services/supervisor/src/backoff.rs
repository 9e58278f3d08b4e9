//! How long to wait before a restart.

use pawl::time::Duration;

const FIRST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(5);
/// A run that lasts this long has recovered, and its end starts the delays afresh.
const STABLE: Duration = Duration::from_secs(10);

/// Delays that double while a process keeps ending early.
#[derive(Clone, Copy, Default)]
pub struct Backoff {
    last: Duration,
}

impl Backoff {
    /// The delay after a run that lasted `lifetime`.
    pub fn after(&mut self, lifetime: Duration) -> Duration {
        self.last = if lifetime >= STABLE { FIRST } else { (self.last * 2).clamp(FIRST, LONGEST) };
        self.last
    }
}

#[test]
fn delays_double_up_to_a_limit_and_reset_after_a_stable_run() {
    let mut backoff = Backoff::default();
    let delays = [(); 11].map(|()| backoff.after(STABLE / 2).as_millis());
    assert_eq!(delays, [10, 20, 40, 80, 160, 320, 640, 1280, 2560, 5000, 5000]);
    assert_eq!(backoff.after(STABLE), FIRST);
    assert_eq!(backoff.after(Duration::ZERO), FIRST * 2);
}
