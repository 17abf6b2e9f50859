package device

import (
	"errors"
	"strings"
)

// The failures of a drive that is reached through its node's gate. Both are an ErrGone, and neither says
// anything against the drive: all that it has acknowledged is on its medium.
var (
	// ErrUnreachable means that the node is silent, or that the connection to it has broken.
	ErrUnreachable error = nodeFailure("the node can't be reached")
	// ErrFenced means that the node serves a newer head.
	ErrFenced error = nodeFailure("the node serves a newer head")
)

// nodeFailure is an ErrGone that doesn't say so, since an admin who reads that a drive is gone may replace it.
type nodeFailure string

func (f nodeFailure) Error() string { return string(f) }

func (nodeFailure) Unwrap() error { return ErrGone }

// Away reports whether a failure is that of a drive's node, and not of the drive.
func Away(err error) bool { return errors.Is(err, ErrUnreachable) || errors.Is(err, ErrFenced) }

// OnNode returns the name under which a grid knows the drive at a path of one of its nodes.
func OnNode(node, path string) string { return node + ":" + path }

// SplitNode undoes OnNode. For a path of this machine the node is empty: a node's name has no slash,
// and a path has one before any colon.
func SplitNode(name string) (node, path string) {
	node, path, found := strings.Cut(name, ":")
	if !found || strings.Contains(node, "/") {
		return "", name
	}
	return node, path
}
