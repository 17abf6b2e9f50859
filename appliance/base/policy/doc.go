// Package policy parses and evaluates the JSON access policies of buckets, groups and sessions.
//
// Parsing is strict, so that evaluation can't fail and never meets anything that it would have to ignore.
// A parsed Policy is immutable. The package knows nothing of buckets or users but what a Request tells it.
package policy
