//! Where a valid config.toml lets in more callers than it seems to.

use crate::{Issuer, IssuerRule, Rights, Settings};

/// An issuer that signs a token with any audience for anyone who has an account there.
struct PublicIssuer {
    url: &'static str,
    strangers: &'static str,
    /// The claims that a stranger cannot choose. The first is the one to suggest.
    owner_claims: &'static [&'static str],
}

const PUBLIC_ISSUERS: [PublicIssuer; 5] = [
    PublicIssuer {
        url: "https://token.actions.githubusercontent.com",
        strangers: "any repository on GitHub",
        owner_claims: &[
            "repository",
            "repository_id",
            "repository_owner",
            "repository_owner_id",
            "enterprise",
            "enterprise_id",
            "workflow_ref",
            "sub",
        ],
    },
    PublicIssuer {
        url: "https://gitlab.com",
        strangers: "any project on gitlab.com",
        owner_claims: &[
            "project_path",
            "project_id",
            "namespace_path",
            "namespace_id",
            "job_project_path",
            "job_project_id",
            "job_namespace_path",
            "job_namespace_id",
            "sub",
        ],
    },
    PublicIssuer {
        url: "https://agent.buildkite.com",
        strangers: "any organization on Buildkite",
        owner_claims: &["organization_slug", "organization_id", "pipeline_id", "cluster_id", "sub"],
    },
    PublicIssuer {
        url: "https://app.terraform.io",
        strangers: "any organization on HCP Terraform",
        owner_claims: &["terraform_organization_name", "terraform_organization_id", "terraform_workspace_id", "sub"],
    },
    PublicIssuer {
        url: "https://accounts.google.com",
        strangers: "any Google account",
        owner_claims: &["email", "hd", "sub"],
    },
];

/// Claims that tell how a job was started, and nothing of whose it is.
const ANYONES_CLAIMS: [&str; 16] = [
    "aud",
    "base_ref",
    "build_branch",
    "email_verified",
    "environment",
    "environment_protected",
    "event_name",
    "head_ref",
    "iss",
    "pipeline_source",
    "ref",
    "ref_path",
    "ref_protected",
    "ref_type",
    "runner_environment",
    "workflow",
];

/// Whether a pattern spells the owner's name out to its end: `acme/*` does, and `acme*` and `*/app` do not.
fn pins_owner(claim: &str, pattern: &str) -> bool {
    let Some((head, _)) = pattern.split_once('*') else { return true };
    let tail = pattern.rsplit('*').next().unwrap_or_default();
    match claim {
        "email" => tail.contains('@'),
        // A subject begins with its kind, as in `repo:acme/app:…` or `organization:acme:…`.
        "sub" => head.split_once(':').is_some_and(|(_, name)| name.contains(['/', ':'])),
        _ => head.contains('/'),
    }
}

fn public_issuer(issuer: &Issuer) -> Option<&'static PublicIssuer> {
    PUBLIC_ISSUERS.iter().find(|public| public.url == issuer.url.trim_end_matches('/'))
}

fn open_rule(issuer: &Issuer, number: usize, rule: &IssuerRule) -> Option<String> {
    let claims = || rule.claims.iter().map(|(name, pattern)| (name.as_str(), pattern.as_str()));
    let (strangers, cure) = match public_issuer(issuer) {
        Some(public) => {
            if claims().any(|(name, pattern)| public.owner_claims.contains(&name) && pins_owner(name, pattern)) {
                return None;
            }
            (public.strangers, public.owner_claims[0])
        }
        None => {
            if claims().any(|(name, pattern)| !ANYONES_CLAIMS.contains(&name) && pattern != "*") {
                return None;
            }
            ("any repository or user of that issuer", "sub")
        }
    };
    let verb = if rule.rights == Rights::READ { "read" } else { "write to" };
    let tenants = rule.tenants.iter().take(3).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    let more = if rule.tenants.len() > 3 { " and more" } else { "" };
    Some(format!(
        "Rule {number} of the issuer {} lets {strangers} {verb} {tenants}{more}. \
         Add a claim that only you control, such as {cure}, with the owner's whole name.",
        issuer.url
    ))
}

/// Someone who has written rules expects them to decide, unless `scope_rights` says otherwise and keeps within them.
fn scopes_beside_rules(issuer: &Issuer) -> Option<String> {
    // The public issuers' tokens have no scopes.
    if issuer.rules.is_empty() || public_issuer(issuer).is_some() {
        return None;
    }
    let by_rules = issuer.rules.iter().fold(Rights::NONE, |all, rule| all.or(rule.rights));
    let is_default = issuer.scope_rights == Rights::USUAL;
    (is_default || issuer.scope_rights.or(by_rules) != by_rules).then(|| {
        format!(
            "Scopes bypass the rules of the issuer {}: a token with the scope tenant:NAME may {} on that tenant, \
             whatever its other claims. Set scope_rights = \"none\", or to no more than the rules give.",
            issuer.url, issuer.scope_rights
        )
    })
}

impl Settings {
    /// One sentence for each opening, and one for its cure.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for issuer in &self.issuers {
            warnings.extend((1..).zip(&issuer.rules).filter_map(|(number, rule)| open_rule(issuer, number, rule)));
            warnings.extend(scopes_beside_rules(issuer));
        }
        warnings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GITHUB: &str = PUBLIC_ISSUERS[0].url;

    fn issuer(url: &str, claims: &[(&str, &str)], scope_rights: Rights) -> Issuer {
        let claims = claims.iter().map(|(name, pattern)| ((*name).into(), (*pattern).into())).collect();
        let rule = IssuerRule { claims, tenants: Vec::new(), rights: Rights::WRITE, account: None };
        Issuer {
            url: url.into(),
            audience: "cache".into(),
            algorithms: Vec::new(),
            jwks_url: None,
            ca_pem: None,
            jwks: None,
            rules: vec![rule],
            scope_rights,
        }
    }

    #[test]
    fn a_rule_is_open_unless_it_spells_out_an_owner() {
        for (url, claim, pattern, is_open) in [
            (GITHUB, "ref", "refs/heads/main", true),
            (GITHUB, "actor", "ann", true),
            (GITHUB, "repository", "acme/app", false),
            (GITHUB, "repository", "acme/*", false),
            (GITHUB, "repository", "acme*", true),
            (GITHUB, "repository", "*/app", true),
            (GITHUB, "repository_owner", "*", true),
            (GITHUB, "sub", "repo:acme/*", false),
            (GITHUB, "sub", "repo:*:ref:refs/heads/main", true),
            (GITHUB, "job_workflow_ref", "acme/shared/build.yml@main", true),
            ("https://gitlab.com", "ref_protected", "true", true),
            ("https://gitlab.com", "namespace_path", "acme", false),
            ("https://accounts.google.com", "email", "*@acme.example", false),
            ("https://accounts.google.com", "email", "ci@*", true),
            ("https://gitlab.acme.example", "ref", "main", true),
            ("https://id.acme.example", "sub", "*", true),
            ("https://id.acme.example", "groups", "builders", false),
        ] {
            let issuer = issuer(url, &[(claim, pattern)], Rights::NONE);
            assert_eq!(open_rule(&issuer, 1, &issuer.rules[0]).is_some(), is_open, "{url} {claim} {pattern}");
        }
    }

    #[test]
    fn scopes_are_a_warning_unless_they_were_chosen_and_keep_within_the_rules() {
        let private = "https://id.acme.example";
        for (url, rights, expected) in [
            (private, Rights::USUAL, true),
            (private, Rights::ADMIN, true),
            (private, Rights::READ, false),
            (private, Rights::NONE, false),
            (GITHUB, Rights::USUAL, false),
        ] {
            assert_eq!(scopes_beside_rules(&issuer(url, &[], rights)).is_some(), expected, "{url} {rights}");
        }
    }
}
