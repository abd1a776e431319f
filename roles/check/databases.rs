//! Whether each database will do, and whether they fit together.

use shoal::database::profile::Profile;

use super::findings::Findings;
use super::node::Node;

const OLDEST_POSTGRES: u32 = 14;

pub fn judge_version(name: &str, version: u32, about: &str, findings: &mut Findings) {
    match version >= OLDEST_POSTGRES {
        true => findings.ok(name, format!("PostgreSQL {version} {about}")),
        false => findings.fault(name, format!("has PostgreSQL {version}, and Shoal needs {OLDEST_POSTGRES} or later")),
    }
}

pub fn judge(node: &Node, profile: &Profile, findings: &mut Findings) {
    let name = &node.config.name;
    let Profile { encoding, locale, postgres_version, can_write, .. } = profile;
    match postgres_version {
        Some(version) => judge_version(name, *version, &format!("answers: {encoding}, {locale}"), findings),
        None => findings.ok(name, "its database answers"),
    }
    if encoding != "UTF8" {
        findings.fault(name, format!("its database's encoding is {encoding}, and Shoal needs UTF8"));
    }
    if node.is_coordinator() && !can_write {
        findings.fault(name, "its database has to be a primary, and its login a superuser's");
    }
}

pub fn compare(profiles: &[(&Node, Profile)], findings: &mut Findings) {
    let writes = |node: &Node, profile: &Profile| profile.can_write && !node.is_read_only;
    let catalog = profiles.iter().find(|(node, _)| node.is_coordinator()).map(|(_, profile)| profile);
    let is_apart = |its: &Profile| catalog.is_some_and(|it| it.origin.database != its.origin.database);
    for (node, _) in profiles.iter().filter(|(node, its)| node.is_coordinator() && is_apart(its)) {
        findings.fault(&node.config.name, "its database is not the first coordinator's catalog");
    }
    for (at, (node, profile)) in profiles.iter().enumerate().filter(|(_, (node, _))| !node.is_coordinator()) {
        let (name, is_writer) = (&node.config.name, writes(node, profile));
        let shares = |(other, its): &&(&Node, Profile)| is_writer && writes(other, its) && its.origin == profile.origin;
        if let Some((other, _)) = profiles[..at].iter().find(shares) {
            findings.fault(name, format!("its database is also that of {}", other.config.name));
        }
        if let Some(catalog) = catalog {
            compare_with_catalog(name, profile, is_writer, catalog, findings);
        }
    }
}

fn compare_with_catalog(name: &str, own: &Profile, is_writer: bool, catalog: &Profile, findings: &mut Findings) {
    let Some((version, catalogs)) = own.postgres_version.zip(catalog.postgres_version) else { return };
    if version != catalogs {
        let versions = format!("has PostgreSQL {version} and the catalog {catalogs}");
        findings.warning(name, format!("{versions}, so a function may be missing or differ on one of them"));
    }
    if !own.locale.is_like(&catalog.locale) {
        let locales = format!("has {}, and the catalog {}", own.locale, catalog.locale);
        match is_writer {
            true => {
                findings.fault(name, format!("{locales}, so it can hold no shards; set read_only if that is meant"))
            }
            false => findings.warning(name, format!("{locales}, so its text indexes serve only equality")),
        }
    } else if let (Some(version), Some(catalogs)) = (&own.collation_version, &catalog.collation_version)
        && version != catalogs
    {
        let versions = format!("its collation has version {version} and the catalog's {catalogs}");
        findings.fault(name, format!("{versions}, so they may order text differently"));
    }
}
