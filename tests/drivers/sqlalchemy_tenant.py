import os

from sqlalchemy import create_engine, event, text
from sqlalchemy.orm import Session

engine = create_engine(os.environ["DATABASE_URL"].replace("postgres:", "postgresql+psycopg:"))


# docs: start
@event.listens_for(Session, "after_begin")
def set_tenant(session, transaction, connection):
    tenant = str(session.info["tenant"])
    connection.execute(text("SELECT set_config('arelay.tenant_id', :id, true)"), {"id": tenant})
# docs: end
