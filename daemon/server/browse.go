package server

import (
	"context"
	"mime"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
)

const browsePage = 200

// offerBrowsing shows the admin every tenant's usage and objects.
func (d *daemon) offerBrowsing(context.Context) error {
	tickets := new(admin.Tickets)
	admin.Report(d.api, api.RouteTenants, d.Tenants)
	admin.Handle(d.api, api.RouteVersions, d.browse)
	admin.Handle(d.api, api.RouteDownload, func(_ context.Context, object api.Object) (api.Link, error) {
		opened, err := d.open(object)
		if err != nil {
			return api.Link{}, err
		}
		opened.Close()
		ticket, err := tickets.Issue(object, time.Now())
		return api.Link{URL: "/download/" + ticket}, err
	})
	d.public.Handle(api.RouteLink, d.gate.guard(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		object, err := tickets.Redeem(r.PathValue("ticket"), time.Now())
		if err == nil {
			err = d.download(w, r, object)
		}
		if err != nil {
			admin.Fail(w, err)
		}
	})))
	d.onStatus(func(status *api.Status) error {
		return d.eachBucket(func(_ *catalog.Bucket, usage catalog.Usage) {
			status.Objects += usage.Objects
			status.ObjectBytes += usage.Bytes
		})
	})
	return nil
}

// eachBucket visits every tenant's buckets.
func (d *daemon) eachBucket(visit func(*catalog.Bucket, catalog.Usage)) error {
	var buckets []*catalog.Bucket
	var usages []catalog.Usage
	err := d.core.Catalog.Store.Glance(func(tx *store.Tx) (err error) {
		buckets, err = d.core.Catalog.Buckets(tx, "")
		usages = make([]catalog.Usage, len(buckets))
		for i := 0; i < len(buckets) && err == nil; i++ {
			usages[i], err = catalog.UsageOf(tx, buckets[i])
		}
		return err
	})
	for i := 0; i < len(buckets) && err == nil; i++ {
		visit(buckets[i], usages[i])
	}
	return err
}

// Tenants reports the usage of the configured tenants.
func (d *daemon) Tenants(context.Context) ([]api.Tenant, error) {
	tenants, places := []api.Tenant{}, map[record.TenantID]int{}
	configured := d.identities.Current().Tenants()
	for i, tenant := range configured {
		places[tenant.ID] = i
		tenants = append(tenants, api.Tenant{Name: tenant.Name, ID: string(tenant.ID), QuotaBytes: tenant.QuotaBytes, Buckets: []api.Bucket{}})
	}
	err := d.eachBucket(func(b *catalog.Bucket, usage catalog.Usage) {
		if i, known := places[b.Tenant]; known {
			tenants[i].Objects += usage.Objects
			tenants[i].Bytes += usage.Bytes
			tenants[i].QuotaUsedBytes += usage.Bytes + usage.PartBytes
			tenants[i].Buckets = append(tenants[i].Buckets, api.Bucket{
				Name: b.Name, Created: b.Created.Time(), Versioned: b.Versioning != record.Unversioned, Objects: usage.Objects, Bytes: usage.Bytes,
				QuotaBytes: configured[i].BucketQuotaBytes(b.Name), QuotaUsedBytes: usage.Bytes + usage.PartBytes,
			})
		}
	})
	return tenants, err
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

func (d *daemon) browse(_ context.Context, where api.Browse) (page api.Page, err error) {
	listing := objects.Listing{Prefix: where.Prefix, Delimiter: "/", Max: browsePage}
	if where.After != nil {
		listing.After = string(where.After.Key)
		if listing.AfterVersion, err = parseVersion(where.After.Version); err != nil {
			return page, err
		}
	}
	found, err := d.core.Objects.ListVersions(objects.Call{Actor: catalog.System{}, Bucket: where.Bucket}, listing)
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

func (d *daemon) open(object api.Object) (*objects.Opened, error) {
	version, err := parseVersion(object.Version)
	if err != nil {
		return nil, err
	}
	opened, err := d.core.Objects.Open(objects.Call{
		Actor: catalog.System{}, Action: policy.GetObject, Bucket: object.Bucket, Key: object.Key, Version: version,
	}, nil)
	if err != nil {
		opened.Close()
		return nil, err
	}
	return opened, nil
}

// download serves bytes as an attachment of no type, so that an object can never run as a page of the console.
func (d *daemon) download(w http.ResponseWriter, r *http.Request, object api.Object) error {
	opened, err := d.open(object)
	if err != nil {
		return err
	}
	defer opened.Close()
	d.audit.Admin(audit.AdminRequest{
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
