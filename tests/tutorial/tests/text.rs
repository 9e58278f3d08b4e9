//! The tutorial must show the code that is compiled and run here.

#[test]
fn the_tutorial_lists_these_files() {
    let tutorial = include_str!("../../../docs/tutorial.md");
    // In a project of its own, the fixture needs neither its tag nor a line to name its system.
    let fixture = include_str!("../../fixtures/tutorial.toml").splitn(3, '\n').last().unwrap();
    let files = [
        include_str!("../src/bin/driver.rs"),
        include_str!("../src/main.rs"),
        include_str!("../system.toml"),
        fixture,
    ];
    let listings: Vec<&str> = (tutorial.split("```").skip(1).step_by(2))
        .filter_map(|block| block.strip_prefix("rust\n").or(block.strip_prefix("toml\n")))
        .collect();
    assert_eq!(listings, files);
}
