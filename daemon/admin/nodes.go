package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/disk/device"
)

// NameOwnDrives serves, on a grid's node, the routes that name drives. A plain path means a drive of
// this node, and is passed to the head as NODE:PATH, with what this node's configuration says of it.
func NameOwnDrives(mux *http.ServeMux, node string, current func() *config.Config, head http.Handler) {
	for _, route := range []string{api.RouteDriveAdd, api.RouteDriveReplace, api.RouteDriveRemove, api.RouteDriveOffline, api.RouteDriveOnline} {
		rewrite(mux, route, head, func(change *api.DriveChange) error {
			change.Drive = ownDrive(node, current(), change.Drive)
			if other, _ := device.SplitNode(change.Path); change.Path == "" || other != "" {
				return nil
			}
			drive, err := describeNewDrive(current(), current(), *change)
			change.Path, change.Class = device.OnNode(node, drive.Path), drive.Class
			change.ImageBytes, change.Listed = drive.intake.ImageSize, drive.listed
			return err
		})
	}
	rewrite(mux, api.RouteDriveLocate, head, func(locate *api.Locate) error {
		locate.Drive = ownDrive(node, current(), locate.Drive)
		return nil
	})
}

// ownDrive returns the grid's name for a path of this node, under which the configuration lists it. An id stays as it is.
func ownDrive(node string, c *config.Config, name string) string {
	if !filepath.IsAbs(name) {
		return name
	}
	configured, _ := c.Drives() // without them, the path counts as it is written
	if i := slices.IndexFunc(configured, func(drive config.Drive) bool { return config.SameFile(drive.Path, name) }); i >= 0 {
		name = configured[i].Path
	}
	return device.OnNode(node, name)
}

// rewrite serves a route by editing the request's JSON and passing it on.
func rewrite[Request any](mux *http.ServeMux, route string, next http.Handler, edit func(*Request) error) {
	mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) {
		var request Request
		if err := decode(http.MaxBytesReader(w, r.Body, maxRequestBytes), &request); err != nil {
			Fail(w, &api.Error{Status: http.StatusBadRequest, Message: "the request's JSON: " + err.Error()})
			return
		}
		if err := edit(&request); err != nil {
			Fail(w, err)
			return
		}
		body, _ := json.Marshal(request) // it was JSON a moment ago
		edited := r.Clone(r.Context())
		edited.Body, edited.ContentLength, edited.TransferEncoding = io.NopCloser(bytes.NewReader(body)), int64(len(body)), nil
		next.ServeHTTP(w, edited)
	})
}

// check verifies a grid's metadata while it serves, since no one machine can open a stopped grid.
func (s *Service) check(ctx context.Context) (api.Checked, error) {
	problems, err := s.Core.Check(ctx)
	checked := api.Checked{Problems: []string{}}
	if problems != nil {
		checked.Problems = strings.Split(problems.Error(), "\n")
	}
	return checked, err
}
