//! The tables of settings as one.

use super::entry::{Setting, joined};
use super::service_table::SERVICE;
use super::table::{AT_A_GATEWAY, GENERAL};

/// In the order of `--help`, under its headings.
pub const SETTINGS: &[Setting] =
    &joined::<{ GENERAL.len() + SERVICE.len() + AT_A_GATEWAY.len() }>(&[
        GENERAL,
        SERVICE,
        AT_A_GATEWAY,
    ]);
