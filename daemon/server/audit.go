package server

import (
	"context"
	"hash/crc32"
	"os"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/daemon/api"
)

func (d *daemon) openAudit(context.Context) (err error) {
	if d.Config.Audit.Dir == "" {
		return nil
	}
	host, _ := os.Hostname() // it only tells apart the logs of several appliances
	if grid := d.Config.Grid; grid != nil {
		host += "/" + grid.Node // nodes may share a host's name, as clones and containers do
	}
	d.audit, err = audit.Open(audit.Options{
		Dir: string(d.Config.Audit.Dir), Node: crc32.ChecksumIEEE([]byte(host)), Logger: d.log.Logger,
	})
	if err != nil {
		return err
	}
	d.onStop(d.audit.Close)
	d.onStatus(func(status *api.Status) error {
		stats := d.audit.Stats()
		status.Audit = &api.Audit{Written: stats.Written, Lost: stats.Lost, Failing: stats.Failing}
		return nil
	})
	return nil
}
