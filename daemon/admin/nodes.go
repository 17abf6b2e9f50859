package admin

import (
	"bytes"
	"cmp"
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

// DriveNamer asks a node, which may be this one, for its [NameOwnDrives].
type DriveNamer func(ctx context.Context, node string, change api.DriveChange) (api.DriveChange, error)

// NameDrives serves, on a grid's node, the routes that name drives. A plain path means a drive of this node.
// The head gets each path as NODE:PATH, with what the configuration of that node says of it.
func NameDrives(mux *http.ServeMux, self string, ask DriveNamer, head http.Handler) {
	nameMember := func(ctx context.Context, name *string) {
		if node, path := splitDrive(self, *name); node != "" {
			*name = device.OnNode(node, path)
			// A drive of a node that is away can still be named as the pool names it.
			if named, err := ask(ctx, node, api.DriveChange{Drive: path}); err == nil {
				*name = named.Drive
			}
		}
	}
	for _, route := range []string{api.RouteDriveAdd, api.RouteDriveReplace, api.RouteDriveRemove, api.RouteDriveOffline, api.RouteDriveOnline} {
		rewrite(mux, route, head, func(ctx context.Context, change *api.DriveChange) error {
			nameMember(ctx, &change.Drive)
			node, path := splitDrive(self, change.Path)
			if node == "" {
				return nil // the head refuses it, if the route needs a path
			}
			named, err := ask(ctx, node, api.DriveChange{Path: path, Class: change.Class})
			change.Path, change.Class, change.Listed = named.Path, named.Class, named.Listed
			change.ImageBytes = cmp.Or(change.ImageBytes, named.ImageBytes)
			return err
		})
	}
	rewrite(mux, api.RouteDriveLocate, head, func(ctx context.Context, locate *api.Locate) error {
		nameMember(ctx, &locate.Drive)
		return nil
	})
}

// splitDrive returns the node that an absolute path, or a NODE:PATH, is on. For anything else, such as an id, it is empty.
func splitDrive(self, name string) (node, path string) {
	if node, path = device.SplitNode(name); !filepath.IsAbs(path) {
		return "", name
	}
	return cmp.Or(node, self), path
}

// NameOwnDrives turns the paths of a change, which are this node's, into the grid's names for them,
// and fills in what the node's configuration says of a new drive. members are the paths of the node's members.
func NameOwnDrives(node string, c *config.Config, members []string, change api.DriveChange) (api.DriveChange, error) {
	if name := change.Drive; name != "" {
		if i := slices.IndexFunc(members, func(path string) bool { return config.SameFile(path, name) }); i >= 0 && !slices.Contains(members, name) {
			name = members[i]
		}
		change.Drive = device.OnNode(node, name)
	}
	if change.Path == "" {
		return change, nil
	}
	drive, err := describeNewDrive(c, c, change)
	change.Path, change.Class = device.OnNode(node, drive.Path), drive.Class
	change.ImageBytes, change.Listed = drive.intake.ImageSize, drive.listed
	return change, err
}

// rewrite serves a route by editing the request's JSON and passing it on.
func rewrite[Request any](mux *http.ServeMux, route string, next http.Handler, edit func(context.Context, *Request) error) {
	mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) {
		var request Request
		if err := decode(http.MaxBytesReader(w, r.Body, maxRequestBytes), &request); err != nil {
			Fail(w, &api.Error{Status: http.StatusBadRequest, Message: "the request's JSON: " + err.Error()})
			return
		}
		if err := edit(r.Context(), &request); err != nil {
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
