// Package version names this release of the bundle.
package version

// Bundle is the one place that holds the version; the Makefile reads it from here.
const Bundle = "0.1.0"
