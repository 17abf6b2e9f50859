package admin

import (
	"context"
	"mime"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/daemon/api"
)

const browsePage = 200

// offerDownloads gives out links to objects, and serves them without the token.
func (s *Service) offerDownloads() {
	tickets := new(Tickets)
	Handle(s.routes, api.RouteDownload, func(_ context.Context, object api.Object) (api.Link, error) {
		opened, err := s.open(object)
		if err != nil {
			return api.Link{}, err
		}
		opened.Close()
		ticket, err := tickets.Issue(object, time.Now())
		return api.Link{URL: "/download/" + ticket}, err
	})
	s.routes.HandleFunc(api.RouteLink, func(w http.ResponseWriter, r *http.Request) {
		object, err := tickets.Redeem(r.PathValue("ticket"), time.Now())
		if err == nil {
			err = s.download(w, r, object)
		}
		if err != nil {
			Fail(w, err)
		}
	})
}

func parseVersion(text string) (record.VersionID, error) {
	id, valid := record.ParseVersionID(text)
	if text == "" {
		return record.Current, nil
	} else if !valid {
		return id, fault.Newf(fault.InvalidArgument, "%q is not a version id", text)
	}
	return id, nil
}

func (s *Service) browse(_ context.Context, where api.Browse) (page api.Page, err error) {
	listing := objects.Listing{Prefix: where.Prefix, Delimiter: "/", Max: browsePage}
	if where.After != nil {
		listing.After = string(where.After.Key)
		if listing.AfterVersion, err = parseVersion(where.After.Version); err != nil {
			return page, err
		}
	}
	found, err := s.Core.Objects.ListVersions(appliance.AdminCall(where.Bucket, "", record.Current), listing)
	if err != nil {
		return page, err
	}
	page = api.Page{Folders: append([]string{}, found.Prefixes...), Versions: []api.Version{}}
	for _, item := range found.Items {
		page.Versions = append(page.Versions, api.Version{
			Key: item.Key, Version: item.ID().String(), Latest: item.Latest, DeleteMarker: item.DeleteMarker,
			Bytes: item.Size, Modified: item.Written.Time(),
		})
	}
	if found.Truncated {
		page.Next = &api.Marker{Key: []byte(found.Last)}
		if !found.EndsInPrefix {
			page.Next.Version = page.Versions[len(page.Versions)-1].Version
		}
	}
	return page, nil
}

func (s *Service) open(object api.Object) (*objects.Opened, error) {
	version, err := parseVersion(object.Version)
	if err != nil {
		return nil, err
	}
	opened, err := s.Core.Objects.Open(appliance.AdminCall(object.Bucket, object.Key, version), nil)
	if err != nil {
		opened.Close()
		return nil, err
	}
	return opened, nil
}

// download serves bytes as an attachment of no type, so that an object can never run as a page of the console.
func (s *Service) download(w http.ResponseWriter, r *http.Request, object api.Object) error {
	opened, err := s.open(object)
	if err != nil {
		return err
	}
	defer opened.Close()
	s.Audit.Admin(audit.AdminRequest{
		Method: r.Method, Path: "/download/" + object.Bucket + "/" + object.Key, Status: http.StatusOK, Source: sourceOf(r), User: "admin",
	})
	name := strings.ToValidUTF8(path.Base(object.Key), "_")
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
	w.Header().Set("Content-Length", strconv.FormatInt(opened.Version.Size, 10))
	if opened.Send(r.Context(), w, 0, opened.Version.Size) != nil {
		panic(http.ErrAbortHandler) // only a broken connection can tell the browser now
	}
	return nil
}
