package s3api

import (
	"errors"
	"net/http"

	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3select"
	"github.com/basaltstore/basalt/s3api/s3select/value"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

// maxSelectBytes leaves room for the longest SQL, escaped.
const maxSelectBytes = 2 << 20

func (r *request) selectObjectContent() error {
	key, err := r.readingKey()
	if err != nil {
		return err
	}
	o, err := r.objects.Open(r.call, key)
	if r.setVersion(o.Object); err != nil {
		return err
	}
	defer o.Close()
	job, err := r.readSelect()
	if err != nil {
		return selectRefusal(err)
	}
	r.chargeVersion(o.Version)
	r.releaseDocument()
	r.endWork()
	object := s3select.Object{Size: o.Version.Size, ReadAt: o.ReadAt}
	err = selectRefusal(r.handler.selects.Run(r.ctx, job, object, eventWriter{r}))
	if err == nil || r.status == 0 || r.gone {
		return err
	}
	refusal := r.refusal(err)
	noteRefusal(&r.event, refusal)
	return s3select.WriteError(r, string(refusal.Code), refusal.Message)
}

// readSelect asks the caller's tenant for leave, or the bucket's if the caller is anonymous.
func (r *request) readSelect() (*s3select.Job, error) {
	tenant := r.actor.Owner()
	if r.actor.Principal != nil {
		tenant = r.actor.Principal.Tenant
	}
	if tenant == nil || !tenant.AllowSelect {
		return nil, s3err.AccessDenied.New("The tenant isn't allowed S3 Select; an administrator can set allow_select.")
	}
	document, err := r.document(maxSelectBytes)
	if err != nil {
		return nil, err
	}
	var request s3select.Request
	if err := s3xml.Decode(document, &request); err != nil {
		return nil, err
	}
	job, err := s3select.Prepare(request, r.actor.Now)
	if err != nil {
		return nil, err
	}
	job.Account, job.DocumentBytes = r.account(), int64(cap(document))
	return job, nil
}

func selectRefusal(err error) error {
	if e, ok := errors.AsType[*value.Error](err); ok {
		return s3err.Code(e.Code).New(e.Message)
	}
	return err
}

// eventWriter holds back the head until the first event, so that an early failure gets a status of its own.
type eventWriter struct{ r *request }

func (w eventWriter) Write(event []byte) (int, error) {
	if w.r.status == 0 {
		w.r.set("Content-Type", "application/octet-stream")
		_ = w.r.reply(http.StatusOK)
	}
	n, err := w.r.Write(event)
	if err == nil {
		err = http.NewResponseController(w.r.out).Flush()
		w.r.gone = err != nil
	}
	return n, err
}
