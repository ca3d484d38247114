//! Check time against rule count, on logarithmic axes.

/// Each line is a name, and nanoseconds by rule count.
pub fn svg(lines: &[(&str, Vec<(usize, f64)>)]) -> String {
    let x = |rules: f64| 70.0 + (rules.log10() - 1.0) * 90.0;
    let y = |nanos: f64| 330.0 - (nanos.log10() - 1.0) * 43.0;
    let text = |x: f64, y: f64, style: &str, text: &str| {
        format!(r#"<text x="{x:.0}" y="{y:.0}" {style}>{text}</text>"#)
    };
    let mut parts = vec![
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 700 380" font-family="sans-serif" font-size="13" fill="#333">"##.into(),
        r#"<title>Time for one check, against the rules in a hold</title><rect width="700" height="380" fill="white"/>"#.into(),
        text(295.0, 372.0, r#"text-anchor="middle""#, "rules in the hold"),
    ];

    for (power, label) in
        (1..).zip(["10 ns", "100 ns", "1 µs", "10 µs", "100 µs", "1 ms", "10 ms", "100 ms"])
    {
        let at = y(10f64.powi(power));
        parts.extend([
            format!(r##"<path d="M70 {at:.0}H520" stroke="#ddd"/>"##),
            text(62.0, at + 4.0, r#"text-anchor="end""#, label),
        ]);
    }

    parts.extend(
        (1..=6)
            .map(|power| 10f64.powi(power))
            .map(|rules| text(x(rules), 350.0, r#"text-anchor="middle""#, &crate::count(rules))),
    );

    for (n, (name, points)) in lines.iter().enumerate() {
        let colour = ["#0b6bcb", "#c2410c"][n % 2];
        let dashes = ["none", "6 4"][n / 2];
        let style = format!(
            r#"fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#
        );
        let path = Vec::from_iter(
            points.iter().map(|&(rules, nanos)| format!("{:.0} {:.0}", x(rules as f64), y(nanos))),
        )
        .join("L");
        let key = 40.0 + 22.0 * n as f64;
        parts.extend([
            format!(r#"<path d="M{path}M528 {key}h22" {style}/>"#),
            text(556.0, key + 4.0, "", name),
        ]);
    }
    parts.join("\n") + "\n</svg>\n"
}
