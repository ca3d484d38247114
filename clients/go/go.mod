module muster/clients/go

go 1.19
