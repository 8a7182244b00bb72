//! The report as JUnit XML.

use super::escaped;
use crate::{Outcome, Report, Verdict};

fn test_case(outcome: &Outcome) -> String {
    let case = &outcome.case;
    let mut xml = format!(
        "    <testcase classname=\"{}.{}\" name=\"{} {}\" time=\"{:.3}\">\n      <properties>\n",
        case.subject(),
        case.requirement.id,
        case.id,
        escaped(&case.title),
        outcome.time.as_secs_f64(),
    );
    let basis = case.requirement.basis.to_string();
    for (name, value) in [("clause", case.requirement.clause.as_str()), ("level", case.level()), ("basis", &basis)] {
        xml += &format!("        <property name=\"{name}\" value=\"{}\"/>\n", escaped(value));
    }
    xml += "      </properties>\n";
    if let Some(why) = &outcome.skipped {
        xml += &format!("      <skipped message=\"{}\"/>\n", escaped(why));
    }
    let failures: Vec<_> = outcome
        .failures()
        .map(|check| escaped(&format!("Expected: {}. Happened: {}.", check.expected, check.happened)))
        .collect();
    if let Some(first) = failures.first() {
        xml += &format!(
            "      <failure type=\"{}\" message=\"{first}\">{}</failure>\n",
            case.level(),
            failures.join("\n")
        );
        xml += &format!("      <system-out>{}</system-out>\n", escaped(&outcome.printed));
    }
    xml + "    </testcase>\n"
}

impl Report {
    /// The report as JUnit XML. A failure's `type` says whether its case is mandatory or optional.
    pub fn to_junit(&self) -> String {
        let totals = format!(
            r#"tests="{}" failures="{}" errors="0" skipped="{}" time="{:.3}""#,
            self.outcomes.len(),
            self.count(Verdict::Fail),
            self.count(Verdict::Skip),
            self.time.as_secs_f64(),
        );
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"bcast conform\" {totals}>\n  \
             <testsuite name=\"{}\" {totals}>\n{}  </testsuite>\n</testsuites>\n",
            escaped(&self.under_test),
            self.outcomes.iter().map(test_case).collect::<String>(),
        )
    }
}
