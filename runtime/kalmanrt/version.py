"""The release. Its second number counts the rounds of new features; CHANGELOG.md says what each brought."""

VERSION = "0.3.0"
