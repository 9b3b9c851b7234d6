import os

from sqlalchemy import create_engine, event, select, text
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session

engine = create_engine(os.environ["DATABASE_URL"].replace("postgres:", "postgresql+psycopg:"))
Base = automap_base()
Base.prepare(autoload_with=engine)
Author, Post = Base.classes.authors, Base.classes.posts


# docs: start
@event.listens_for(Session, "after_begin")
def set_tenant(session, transaction, connection):
    connection.execute(text("SELECT set_config('arelay.tenant_id', :id, true)"), {"id": session.info["tenant"]})
# docs: end


for tenant, expected in [("1", [(1, "amy"), (2, None), (6, None)]), ("2", [(3, None)])] * 5:
    with Session(engine, info={"tenant": tenant}) as session:
        query = select(Post.id, Author.name).outerjoin(Author, Author.id == Post.author_id).order_by(Post.id)
        assert session.execute(query).all() == expected

with Session(engine, info={"tenant": "2"}) as session:
    session.add_all([Author(id=100, tenant_id=2), Author(id=101, tenant_id=2)])
    session.commit()
    session.delete(session.get(Author, 100))
    session.commit()
    assert session.get(Author, 100) is None
