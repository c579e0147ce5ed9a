//! Today's binary against the records of all releases. It needs no other binary and no git history.

mod command_line;
mod configuration;
mod features;
mod output;
mod record;

use std::{fs, path::PathBuf};

use ntkd_tests::*;
use record::assert_kept;

fn releases() -> Vec<PathBuf> {
    let folders = Vec::from_iter(fs::read_dir(record::releases_folder()).unwrap().map(|entry| entry.unwrap().path()));
    assert!(!folders.is_empty(), "no release is recorded");
    folders
}

#[test]
fn released_commands_and_flags_are_kept() {
    build();
    let found = command_line::facts(&ntkd());
    for release in releases() {
        assert_kept(&release, "commands.txt", &found);
    }
}

#[test]
fn released_json_fields_and_metrics_are_kept() {
    scenario(&[], || {
        let net = output::sample_mesh(&ntkd(), &ntkd());
        let metrics = output::metrics(&net, 0);
        let daemon_fields = output::daemon_fields(&net, &ntkd());
        let lab_fields = output::lab_fields(&ntkd(), &net.mesh.folder(0));
        for release in releases() {
            assert_kept(&release, "metrics.txt", &metrics);
            assert_kept(&release, "daemon-json.txt", &daemon_fields);
            assert_kept(&release, "lab-json.txt", &lab_fields);
        }
    });
}

#[test]
fn released_json_fields_and_metrics_of_the_features_are_kept() {
    scenario(&["ip"], || {
        let (fields, metrics) = features::facts(&ntkd(), &ntkd());
        for release in releases().iter().filter(|release| record::has_features(release)) {
            assert_kept(release, "feature-json.txt", &fields);
            assert_kept(release, "feature-metrics.txt", &metrics);
        }
    });
}

#[test]
fn released_example_configurations_mean_the_same() {
    scenario(&[], || {
        for release in releases() {
            assert_kept(&release, "settings.txt", &configuration::facts(&ntkd(), &release));
        }
    });
}
