//! What the baselines are built from.

#[cfg(feature = "baselines")]
mod bag;
#[cfg(feature = "baselines")]
mod history;
#[cfg(feature = "baselines")]
mod key_map;
mod lists;
mod per_frame;
#[cfg(feature = "baselines")]
mod sketch;

#[cfg(feature = "baselines")]
pub(super) use {bag::Bag, history::History, key_map::KeyMap, sketch::Sketch};
pub(super) use {lists::Lists, per_frame::PerFrame};
