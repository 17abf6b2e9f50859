package engine

import (
	"errors"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
)

// labelPatience lets a drive spin up.
const labelPatience = 30 * time.Second

// ReadLabels is [pool.ReadLabels] on this machine's drives.
func ReadLabels(drives Drives, paths []string, id string) (labels pool.Labels, err error) {
	e := newEngine()
	defer func() { err = errors.Join(err, e.Close()) }()
	queue, err := e.openQueue(drives, nil)
	if err != nil {
		return labels, err
	}
	return pool.ReadLabels(queue, paths, id, labelPatience)
}
