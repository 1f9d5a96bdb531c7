//! Downloads for Remote Asset.
