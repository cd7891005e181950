package audit

import (
	"testing"

	"github.com/porfs/porfs/audit/internal/check"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
)

func TestPlanForTenTiB(t *testing.T) {
	p, err := NewPlan(10<<40, segment.DefaultLayout(1), DefaultConfidence, StandardPrices())
	must(t, err)
	if p.Segments != 163_840 || p.K != 16_384 || p.N != 20_480 || p.Distance != 4097 || p.KeystoreBytes != 50<<30 {
		t.Errorf("plan: %+v", p)
	}
	for i, want := range []int{66, 12, 10, 12, 10, 12} {
		if p.Schemes[i].Challenges != want {
			t.Errorf("%+v, want %d challenges", p.Schemes[i], want)
		}
	}
	if direct, download := p.Audits[0], p.Audits[3]; download.Dollars < 921.6 || direct.Dollars > download.Dollars/100 {
		t.Errorf("audits: %+v", p.Audits)
	}
}

func TestPlanAgreesWithAnAudit(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", 3*mib+1)
	p, err := NewPlan(int64(e.Size), e.Layout, 0.99, StandardPrices())
	must(t, err)
	reads := w.watch(fault.Read)
	w.audit(Request{Confidence: 0.99}, Healthy)
	if p.StoredBytes != e.StoredSize() || p.Audits[0].Bytes != int64(len(reads()))*segment.RecordSize {
		t.Errorf("%d reads, and the plan %+v", len(reads()), p)
	}
	for i, full := range []bool{false, true} {
		if cost := w.audit(Request{Confidence: 0.99, Prover: w.prover(nil), Full: full}, Healthy).Last.Cost; cost.ProverBytes != p.Audits[1+i].Bytes {
			t.Errorf("cost %+v, and the plan %+v", cost, p.Audits[1+i])
		}
	}
}

func TestPlanAtTheLimits(t *testing.T) {
	for _, layout := range []segment.Layout{{Data: 1, Parity: 1}, {Data: 63, Parity: 1}, {Data: 32, Parity: 32}} {
		for _, size := range []int64{1, maxPlanSize} {
			p, err := NewPlan(size, layout, check.MaxConfidence, StandardPrices())
			must(t, err)
			for _, a := range p.Audits {
				if a.Bytes <= 0 || a.Requests <= 0 || p.StoredBytes <= size {
					t.Errorf("%v, %d bytes: %+v", layout, size, p)
				}
			}
		}
	}
	_, err := NewPlan(0, segment.DefaultLayout(1), DefaultConfidence, StandardPrices())
	contains(t, err, "from 1 byte")
}
